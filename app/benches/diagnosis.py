"""The likely cause of a failed connection, from the error and the bytes that came back."""

import sys

from instruments.links.link import serial_port

_LINUX_SERIAL = (
    "You may not open this port. Join its group (sudo usermod -aG dialout $USER), then log in again."
)
_BUSY = "Another program has the port open. Close it."
_USB_DRIVER = "USB needs the maker's VISA, or libusb. " + (
    "For libusb, install the WinUSB driver for the instrument."
    if sys.platform == "win32"
    else "Install libusb-1.0-0, and let your user open the device with a udev rule."
)


def likely_cause(address: str, error: str, raw: bytes) -> str:
    """`raw` is whatever the instrument sent back."""
    error, is_serial, kind = error.lower(), serial_port(address) is not None, address.upper()
    if is_serial and ("permission" in error or "access is denied" in error):
        return _BUSY if sys.platform == "win32" else _LINUX_SERIAL
    if "busy" in error:
        return _BUSY
    if is_serial and any(words in error for words in ("no such file", "cannot find", "filenotfound")):
        return (
            "There is no such port. Check its name, that the adapter is plugged in, "
            "and that its USB driver is installed."
        )
    if kind.startswith("USB") and not raw:
        return f"The instrument was not reached. {_USB_DRIVER}"
    if kind.startswith("GPIB") and not raw:
        return (
            "GPIB needs the adapter maker's VISA. Check that it is installed, "
            "and the instrument's GPIB address."
        )
    if "refused" in error or "broken pipe" in error:
        return (
            "Nothing listens at that port, or another program is connected. "
            "Check the port number and the instrument's LAN settings."
        )
    if "echo" in error:
        return "The adapter echoes, but the board is silent. Wake the board, or swap A and B."
    if raw and not all(32 <= byte < 127 or byte in b"\r\n" for byte in raw[:-1]):
        return "The bytes are garbled: the baud rate is probably wrong, or it is another kind of instrument."
    if raw and "no reply" in error:
        return (
            "It answers, but does not end its reply as expected. "
            "Set the terminator to match the instrument's."
        )
    if raw:
        return ""
    if is_serial:
        return (
            "It is silent. Check the baud rate, the terminator, "
            "and whether the cable must be straight or crossed."
        )
    return (
        "It is silent. Check its power and address, the terminator, and that no other program is connected."
    )
