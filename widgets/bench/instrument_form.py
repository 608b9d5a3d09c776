"""The form of one instrument: find it or type its address, identify it, and say how it is used."""

from collections.abc import Callable
from functools import partial

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QComboBox, QFormLayout, QFrame

from app.benches.discovery import Found, Recognised, UnknownModelError, find_addresses, recognise
from app.benches.draft import Draft, Field
from app.benches.fields import flaw_sections, instrument_sections
from app.benches.relatives import NEXT_STEP
from app.config.drivers import all_drivers
from instruments.links.link import VIRTUAL
from instruments.links.traffic import Traffic
from instruments.roles import Abilities
from widgets.bench.forms import entry_for, form_of
from widgets.bench.relative_dialog import RelativeDialog
from widgets.common.background import Background
from widgets.common.parts import ComboBox, button, column, label, restyle, row

_SCROLL_BAR_PX = 30


def _recognise(address: str, baud: int | None, traffic: Traffic) -> Recognised | UnknownModelError:
    try:
        return recognise(address, baud, traffic)
    except UnknownModelError as unknown:
        return unknown


class InstrumentForm(QFrame):
    # Its name, which may be new, and what to say about it.
    driver_chosen = Signal(str, str)

    def __init__(
        self,
        draft: Draft,
        name: str,
        abilities: Abilities | None,
        changed: Callable[[], object],
        traffic: Traffic,
    ) -> None:
        super().__init__()
        self._draft = draft
        self._name = name
        self._traffic = traffic
        self._drivers = all_drivers()
        self._background = Background(self)
        address_field = Field(
            ("instruments", name, "address"),
            "Address",
            "COM3, TCPIP::HOST::5025::SOCKET...",
            choices=(VIRTUAL,),
        )
        address_box, self.address = entry_for(address_field, draft, changed)
        assert isinstance(address_box, QComboBox)
        self.addresses = address_box
        self.find_button = button(
            "Find",
            self._find,
            "magnify",
            hint="Lists serial ports without opening them, and searches USB, GPIB and the local network",
        )
        self.identify = button(
            "Identify",
            self._identify,
            "help-circle-outline",
            hint="Asks what is at this address, and picks its driver",
        )
        self.address.returnPressed.connect(self.identify.click)
        self._unknown = ""
        self.try_relative = button("Try it as a relative...", self._ask_for_relative, "family-tree")
        self.try_relative.hide()
        self.driver = ComboBox(placeholderText="Press Identify, or choose")
        for driver_name, driver in self._drivers.items():
            self.driver.addItem(f"{driver.title} ({driver.role})", driver_name)
        self.driver.setMaxVisibleItems(25)
        # The longest title must widen only the list, and not the whole form.
        self.driver.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.driver.view().setMinimumWidth(self.driver.view().sizeHintForColumn(0) + _SCROLL_BAR_PX)
        chosen = draft.get(("instruments", name, "driver")).lower()
        self.driver.setCurrentIndex(self.driver.findData(chosen))
        self.driver.activated.connect(lambda: self._choose(self.driver.currentData(), ""))
        self.status = label(wrap=True)
        self.status.hide()
        form = QFormLayout()
        form.addRow(label("Address"), self.addresses)
        form.addRow(label(), row(self.find_button, self.identify, None))
        form.addRow(label("Driver"), self.driver)
        sections = instrument_sections(name, self._drivers.get(chosen), abilities)
        if chosen in self._drivers and self.address.text().lower() == VIRTUAL:
            sections |= flaw_sections(name, chosen)
        _, self.lines = form_of(sections, draft, changed, form)
        self.setLayout(column(self.status, row(self.try_relative, None), form, None, margin=4))

    def say(self, text: str, role: str = "") -> None:
        self.status.setText(text)
        self.status.setVisible(bool(text))
        self.try_relative.hide()
        restyle(self.status, "role", role)
        for each in (self.find_button, self.identify):
            each.setEnabled(role != "quiet")

    def _find(self) -> None:
        self.say("Searching...", "quiet")
        self._background.run(find_addresses, self._found, partial(self.say, role="error"))

    def _found(self, found: list[Found]) -> None:
        typed = self.address.text()
        self.addresses.addItems([each.address for each in found if self.addresses.findText(each.address) < 0])
        self.address.setText(typed)
        listed = "\n".join(f"{each.address}  {each.description}" for each in found)
        self.say(
            f"Found, and now in the address list:\n{listed}"
            if found
            else "Nothing was found. Some instruments do not answer a search: type the address."
        )

    def _identify(self) -> None:
        self.say("Asking... Some instruments take 20 s to recognise.", "quiet")
        baud = self.lines["Baud rate"].text().strip()
        work = partial(
            _recognise, self.address.text(), int(baud) if baud.isdecimal() else None, self._traffic
        )
        self._background.run(work, self._recognised, partial(self.say, role="error"))

    def _recognised(self, answer: Recognised | UnknownModelError) -> None:
        if isinstance(answer, Recognised):
            self._choose(answer.driver, f"It is {answer.identity}")
            return
        self.say(f"{answer} A supply or a load can be tried with the commands of a known one.", "warning")
        self._unknown = answer.identity
        self.try_relative.show()

    def _ask_for_relative(self) -> None:
        RelativeDialog(self.window(), self._unknown, self._relative_saved).open()

    def _relative_saved(self, driver: str) -> None:
        self._drivers = all_drivers()
        self._choose(driver, f"Its profile is saved as {driver}. {NEXT_STEP}")

    def _choose(self, driver: str, remark: str) -> None:
        self.driver_chosen.emit(self._draft.set_driver(self._name, driver, self._drivers[driver]), remark)
