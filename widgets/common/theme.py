"""Colours and sizes, light and dark. No state is shown by colour alone."""

from dataclasses import dataclass
from enum import StrEnum

from PySide6.QtGui import QColor, QPalette
from PySide6.QtWidgets import QApplication


class Tone(StrEnum):
    IDLE = "idle"
    CHARGE = "charge"
    DISCHARGE = "discharge"
    # Outputs are live, and neither charging nor discharging the pack.
    LIVE = "live"
    REST = "rest"
    WAITING = "waiting"
    GOOD = "good"
    BAD = "bad"


# Each has a contrast of at least 4.5 to 1 with its text. Green is only for what is over, with everything off.
TONES = {
    Tone.IDLE: "#5b6470",
    Tone.CHARGE: "#0b5cad",
    Tone.DISCHARGE: "#a84a00",
    Tone.LIVE: "#f2b600",
    Tone.REST: "#2f6f8a",
    Tone.WAITING: "#7a3fa0",
    Tone.GOOD: "#15714d",
    Tone.BAD: "#c1121f",
}


def text_on(tone: Tone) -> str:
    return "#1b2129" if tone is Tone.LIVE else "#ffffff"


@dataclass(frozen=True)
class Theme:
    window: str
    panel: str
    stripe: str
    border: str
    text: str
    quiet: str
    accent: str
    selection: str
    bad: str
    warning: str
    # Okabe and Ito's colours, which stay apart for the colour-blind.
    curves: tuple[str, ...]


LIGHT = Theme(
    "#eef1f5",
    "#ffffff",
    "#f6f8fa",
    "#c9d0d9",
    "#1b2129",
    "#5b6470",
    "#0b5cad",
    "#d4e6fa",
    "#c1121f",
    "#8a5a00",
    ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333", "#8c7a00"),
)
DARK = Theme(
    "#171b21",
    "#21262e",
    "#262c35",
    "#3b4450",
    "#e8ecf1",
    "#a0aab7",
    "#6cb4ff",
    "#234a73",
    "#ff8087",
    "#f0c05a",
    ("#56b4e9", "#ff8c42", "#2fd0a0", "#e79bc6", "#f0c020", "#7f9cff", "#dddddd", "#f0e442"),
)

_current = LIGHT
# Icons keep these very objects and read them as they paint, so they follow a change of theme.
ICON, DISABLED_ICON = QColor(LIGHT.text), QColor(LIGHT.quiet)


def current() -> Theme:
    return _current


def apply(application: QApplication, theme: Theme) -> None:
    global _current
    _current = theme
    ICON.setRgba(QColor(theme.text).rgba())
    DISABLED_ICON.setRgba(faded(theme.quiet, 150).rgba())
    role = QPalette.ColorRole
    palette = QPalette(QColor(theme.panel), QColor(theme.window))
    for roles, colour in (
        ((role.Base, role.ToolTipBase, role.Button), theme.panel),
        ((role.AlternateBase,), theme.stripe),
        ((role.Text, role.WindowText, role.ButtonText, role.ToolTipText, role.HighlightedText), theme.text),
        ((role.Highlight,), theme.selection),
        ((role.Link, role.Accent), theme.accent),
        ((role.PlaceholderText,), theme.quiet),
    ):
        for each in roles:
            palette.setColor(each, QColor(colour))
    for each in (role.Text, role.WindowText, role.ButtonText):
        palette.setColor(QPalette.ColorGroup.Disabled, each, faded(theme.quiet, 150))
    application.setPalette(palette)
    application.setStyleSheet(_style_sheet(theme))


def faded(colour: str, alpha: int) -> QColor:
    faint = QColor(colour)
    faint.setAlpha(alpha)
    return faint


def _style_sheet(theme: Theme) -> str:
    tones = "".join(
        f'*[tone="{tone}"] {{ background: {colour}; color: {text_on(tone)}; border-radius: 6px; }}'
        for tone, colour in TONES.items()
    )
    outline = f"border: 1px solid {theme.border}"
    strong = "color: white; font-weight: bold"
    return f"""
        QPushButton {{ background: {theme.panel}; {outline}; border-radius: 5px; padding: 5px 10px; }}
        QPushButton:hover, QPushButton:checked {{ background: {theme.selection}; }}
        QPushButton:focus {{ border: 2px solid {theme.accent}; padding: 4px 9px; }}
        QPushButton:disabled {{ background: {theme.window}; }}
        QPushButton[role="start"]:enabled {{ background: {TONES[Tone.GOOD]}; {strong}; }}
        QPushButton[role="all-off"] {{ background: {TONES[Tone.BAD]}; {strong}; }}
        QLineEdit {{ {outline}; border-radius: 4px; padding: 5px; }}
        QLineEdit:focus {{ border-color: {theme.accent}; }}
        QComboBox {{ min-height: 26px; }}
        QFrame[role="card"] {{ background: {theme.panel}; {outline}; border-radius: 6px; }}
        QTableView, QListView, QPlainTextEdit {{ {outline}; }}
        QHeaderView::section {{
            background: {theme.stripe}; color: {theme.quiet}; padding: 3px;
            border: none; border-bottom: 1px solid {theme.border};
        }}
        QListWidget#pages {{ background: {theme.window}; border: none; outline: none; }}
        QListWidget#pages::item {{ padding: 0 6px; border-radius: 6px; }}
        QListWidget#pages::item:selected {{ background: {theme.selection}; color: {theme.text}; }}
        QLabel[role="quiet"] {{ color: {theme.quiet}; }}
        QLabel[role="heading"] {{ font-weight: bold; }}
        QLabel[role="error"] {{ color: {theme.bad}; }}
        QLabel[role="warning"] {{ color: {theme.warning}; }}
        QLabel[role="figure"] {{ font-size: 26pt; }}
        *[narrow="yes"] QLabel[role="figure"] {{ font-size: 21pt; }}
        QFrame[role="card"][alarm="yes"] {{ border: 3px solid {TONES[Tone.BAD]}; }}
        QLabel[role="state"] {{ font-size: 19pt; font-weight: bold; padding: 6px 14px; }}
        QLabel[role="chip"] {{ font-weight: bold; padding: 3px 8px; }}
        QLabel[role="stage"] {{
            font-weight: bold; padding: 3px 8px; background: {theme.selection}; border-radius: 6px;
        }}
        QLabel[role="verdict"] {{ font-size: 60pt; font-weight: bold; }}
        QLineEdit[role="scan"] {{ font-size: 19pt; }}
        #large-tile QLabel[role="reading"] {{ font-size: 12pt; }}
        #medium-tile QLabel[role="state"] {{ font-size: 11pt; padding: 2px; }}
        #medium-tile QPushButton, QPushButton#slim {{ padding: 2px 6px; }}
        #small-tile QLabel {{ font-size: 7.5pt; padding: 0; border-radius: 3px; }}
        #small-tile QPushButton, QPushButton#bare {{ padding: 1px; border: none; border-radius: 3px; }}
        #small-tile QPushButton:focus, QPushButton#bare:focus {{ background: {theme.selection}; }}
        QPushButton[role="fold"] {{ background: none; border: none; font-weight: bold; text-align: left; }}
        QPushButton[role="fold"]:focus {{ color: {theme.accent}; }}
        #scroller, #scroller > QWidget > QFrame {{ background: transparent; }}
        QFrame[tone] > QLabel {{ color: white; }}
        QStatusBar::item {{ border: none; }}
        {tones}
    """
