#!/bin/sh
# Adds Cellbench, where it lies, to this user's menu and to ~/.local/bin.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
data=${XDG_DATA_HOME:-$HOME/.local/share}
mkdir -p "$HOME/.local/bin" "$data/applications" "$data/icons/hicolor/scalable/apps"
ln -sf "$here/cellbench" "$HOME/.local/bin/cellbench"
cp "$here/cellbench.svg" "$data/icons/hicolor/scalable/apps/"
{
    grep -v '^Exec=' "$here/cellbench.desktop"
    printf 'Exec="%s" %%F\n' "$HOME/.local/bin/cellbench"
} >"$data/applications/cellbench.desktop"
echo "Cellbench is in the menu. For USB and serial instruments, also run:"
echo "  sudo cp '$here/70-cellbench.rules' /etc/udev/rules.d/"
