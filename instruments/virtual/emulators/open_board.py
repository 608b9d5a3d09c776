"""A board that speaks the open protocol, written from docs/board-protocol.md."""

import binascii
import math
import re
from collections.abc import Iterable

from instruments.balancing import Adjacent, Bleed, Bus, Dock, Pair, Pairs, Pattern, SetPoints, Skill
from instruments.virtual.cells import Array
from instruments.virtual.circuit import Circuit
from instruments.virtual.emulators.base import OVERLOAD, Emulator, Hookup
from instruments.virtual.emulators.board_capture import MOST_A_REPLY, BoardCapture

_LONGEST_LINE = 2048
_SIGNED = re.compile(rb"(([0-9]{1,5}) (.*) )\*([0-9A-F]{4})", re.IGNORECASE)
_GROUP = r"([0-9]+)(?:-([0-9]+))?"
_ARGUMENTS = {
    Skill.BLEED: "[01]+",
    Skill.ADJACENT: "[0-9]+ [0-9]+",
    Skill.BUS: "[0-9]+ [0-9]+",
    Skill.PAIR: f"[0-9]+ [0-9]+( {_GROUP}:{_GROUP})+",
    Skill.DOCK: "[0-9]+(,[0-9]+)* [0-9]+",
    "set": "-?[0-9]+(,-?[0-9]+)*",
}
# Of one module's bleed resistors and the copper around them.
_K_PER_W, _WARMING_S = 25.0, 90.0


class _RefusedError(Exception):
    pass


class OpenBoard(Emulator):
    serial_only = True
    passes_charge = passes_discharge = True

    def __init__(self, circuit: Circuit, hookup: Hookup) -> None:
        assert circuit.equalizer is not None
        self.stage = circuit.equalizer
        self.design = self.stage.design
        self._count = len(circuit.cells.group_ohm)
        self._size = self._count // self.design.modules
        self.capture: BoardCapture | None = None
        # From peak to peak, the most that any capture has put on the bus.
        self.most_ripple_v = 0.0
        self._rise_k = self._heat_w = self._warmed_s = self._heard_s = 0.0
        super().__init__(circuit, hookup)
        circuit.balancers.append(self)

    def reset(self) -> None:
        self.stage.pattern, self.fault, self._pending = None, "none", b""

    def trip(self) -> None:
        self.stage.pattern, self.fault = None, "overcurrent"

    def press_off(self) -> None:
        self.stage.pattern, self.fault = None, "button"

    @property
    def is_on(self) -> bool:
        return self.stage.pattern is not None

    def cell_currents_a(self, voltages_v: Array, resistances_ohm: Array) -> Array | None:
        """The circuit drives the power stage itself; what happens here is what time does to the board."""
        now_s = self.circuit.time_s
        if self.is_on and now_s - self._heard_s >= self.design.watchdog_s:
            self.stage.pattern, self.fault = None, "watchdog"
        flowing_a = self.circuit.cells.extra_a
        if self.design.converter and flowing_a is not None and abs(flowing_a).max() > self.design.converter_a:
            self.trip()
        if Skill.BLEED in self.design.skills:
            self._rise_k += (self._heat_w * _K_PER_W - self._rise_k) * -math.expm1(
                (self._warmed_s - now_s) / _WARMING_S
            )
            currents_a = self.stage.cell_currents_a(voltages_v)
            self._warmed_s = now_s
            self._heat_w = (
                0.0 if currents_a is None else float(-currents_a @ voltages_v) / self.design.modules
            )
        return None

    def receive(self, data: bytes) -> bytes:
        *lines, pending = re.split(rb"[\r\n]", self._pending + data)
        self._pending = pending[: _LONGEST_LINE + 1]
        replies = (f"{self._answer(line)} ".encode() for line in lines if line)
        return b"".join(b"%s*%04X\n" % (reply, binascii.crc_hqx(reply, 0xFFFF)) for reply in replies)

    def _answer(self, line: bytes) -> str:
        number = 0
        try:
            if len(line) > _LONGEST_LINE:
                raise _RefusedError("syntax the line is too long")
            if match := _SIGNED.fullmatch(line):
                number, line = int(match[2]), match[3]
            if match and binascii.crc_hqx(match[1], 0xFFFF) == int(match[4], 16):
                self._heard_s = self.circuit.time_s
            elif match or line.upper() not in (b"ID", b"READ", b"OFF"):
                raise _RefusedError("checksum it is wrong or missing")
            verb, _, arguments = line.decode("latin-1").lower().partition(" ")
            return f"{number} OK {self._carry_out(verb, arguments)}"
        except _RefusedError as refusal:
            return f"{number} ERR {refusal}"

    def _carry_out(self, verb: str, arguments: str) -> str:
        if verb in ("id", "read", "off"):
            if arguments:
                raise _RefusedError("syntax it takes no arguments")
            if verb != "off":
                return self._identity() if verb == "id" else self._reading()
            pattern = None
        elif verb in ("capture", "wave"):
            return self._capturing(verb, arguments)
        elif verb not in _ARGUMENTS:
            raise _RefusedError("unknown command")
        elif not (self.design.converter if verb == "set" else verb in self.design.skills):
            raise _RefusedError("unsupported by this board")
        elif not re.fullmatch(_ARGUMENTS[verb], arguments):
            raise _RefusedError("syntax of the arguments")
        else:
            pattern = (
                self._set_points(arguments)
                if verb == "set"
                else self._pattern(Skill(verb), arguments.split())
            )
            if self.fault not in ("none", "watchdog"):
                raise _RefusedError(f"fault {self.fault}")
        self.stage.pattern, self.fault = pattern, "none"
        self._end_capture()
        self.circuit.changed()
        return f"on={self.is_on:d}"

    def _capturing(self, verb: str, arguments: str) -> str:
        if not self.design.capture_hz:
            raise _RefusedError("unsupported by this board")
        if not re.fullmatch("0|[0-9]+( [0-9]+){3}" if verb == "capture" else "[0-9]+ [0-9]+", arguments):
            raise _RefusedError("syntax of the arguments")
        numbers = list(map(int, arguments.split()))
        if verb == "wave":
            if not (self.capture and self.capture.is_done and 1 <= numbers[1] <= MOST_A_REPLY):
                raise _RefusedError("range no such samples")
            return self.capture.piece(*numbers)
        if numbers == [0]:
            self._end_capture()
            return "capture=idle"
        cell, millihertz, cycles, duty = numbers
        if not (
            self.is_on
            and 1 <= cell <= self._count
            and self.design.capture_hz.holds(millihertz / 1000)
            and 1 <= cycles <= 1000
            and 1 <= duty <= 50_000
        ):
            raise _RefusedError("range of the capture, or nothing is on")
        self._end_capture()
        self.capture = BoardCapture(self.circuit, cell, millihertz / 1000, cycles, duty / 1e6)
        self.most_ripple_v = max(self.most_ripple_v, self.capture.ripple_v)
        return "capture=busy"

    def _end_capture(self) -> None:
        if self.capture:
            self.capture.close()
        self.capture = None

    def _pattern(self, skill: Skill, words: list[str]) -> Pattern:
        design = self.design
        if skill is Skill.BLEED:
            if len(words[0]) != self._count:
                raise _RefusedError("range give one digit for each cell")
            bled = tuple(number for number, mark in enumerate(words[0], 1) if mark == "1")
            return Bleed(bled) if bled else None
        frequencies_hz, duty = tuple(map(float, words[0].split(","))), float(words[1]) / 1000
        is_dock = skill is Skill.DOCK
        if not design.duty.holds(duty) or not all(
            design.frequency_hz.holds(each) or (is_dock and not each) for each in frequencies_hz
        ):
            raise _RefusedError("range of frequency or duty")
        if is_dock:
            if len(frequencies_hz) != design.modules:
                raise _RefusedError("range give one frequency for each module")
            return Dock(frequencies_hz, duty) if any(frequencies_hz) else None
        if skill is not Skill.PAIR:
            return (Bus if skill is Skill.BUS else Adjacent)(frequencies_hz[0], duty)
        pairs = tuple(map(self._pair, words[2:]))
        if len({(pair.first - 1) // self._size for pair in pairs}) < len(pairs):
            raise _RefusedError("short two pairs on one tank")
        return Pairs(frequencies_hz[0], duty, pairs)

    def _set_points(self, text: str) -> Pattern:
        design, whole = self.design, tuple(map(float, text.split(",")))
        least, most = self._set_range
        if len(whole) != design.modules or not all(least <= each <= most or not each for each in whole):
            raise _RefusedError("range give each module a set-point in its range")
        assert design.converter is not None
        return SetPoints(design.converter, tuple(each / self._per_unit for each in whole))

    @property
    def _per_unit(self) -> int:
        return 1000 if Skill.SHARE in self.design.skills else 1_000_000

    @property
    def _set_range(self) -> tuple[int, int]:
        return round(self.design.set_points.least * self._per_unit), round(
            self.design.set_points.most * self._per_unit
        )

    def _pair(self, text: str) -> Pair:
        ends = [(int(low), int(high or low)) for low, high in re.findall(_GROUP, text)]
        if not all(1 <= low <= high <= self._count for low, high in ends):
            raise _RefusedError("range no such cells")
        (first, first_top), (second, second_top) = ends
        modules = {(number - 1) // self._size for number in (first, first_top, second, second_top)}
        if first == second or first_top - first != second_top - second or len(modules) > 1:
            raise _RefusedError("short the sides must be two equal groups of one module")
        return Pair(first, second, first_top - first + 1)

    def _identity(self) -> str:
        design = self.design
        frequency, duty = design.frequency_hz, design.duty
        can = [*sorted(design.skills), *(["sense"] if design.senses_tanks else [])]
        converters = (
            "set={},{} efficiency={:.0f} most_mA={:.0f} ".format(
                *self._set_range, 1000 * design.efficiency, 1000 * design.converter_a
            )
            if design.converter
            else ""
        )
        if span := design.capture_hz:
            can.append("capture")
            converters += f"capture_mHz={1000 * span.least:.0f},{1000 * span.most:.0f} "
        return (
            f"protocol=1 name=Virtual-board cells={self._count} modules={design.modules} "
            f"sensors={design.modules} {converters}"
            f"can={','.join(can)} watchdog_ms={1000 * design.watchdog_s:.0f} "
            f"settle_ms={1000 * design.settle_s:.0f} bleed_mOhm={1000 * design.bleed_ohm:.0f} "
            f"Hz={frequency.least:.0f},{frequency.usual:.0f},{frequency.most:.0f} "
            f"duty={1000 * duty.least:.0f},{1000 * duty.usual:.0f},{1000 * duty.most:.0f} "
            f"tank_nF={1e9 * design.capacitance_f:.0f} tank_nH={1e9 * design.inductance_h:.0f} "
            f"coil_mOhm={1000 * design.coil_ohm:.0f} loop_mOhm={1000 * design.loop_ohm:.0f}"
        )

    def _reading(self) -> str:
        circuit, skills = self.circuit, self.design.skills
        cells_v = (
            self.sensed_v(each, 1e-4, 1e-4, index) for index, each in enumerate(circuit.cell_voltages_v())
        )
        hottest_c = circuit.cells.temperature_c.reshape(self.design.modules, -1).max(axis=1)
        fields = {
            "on": f"{self.is_on:d}",
            "fault": self.fault,
            "active": "".join("01"[each] for each in self._active()),
            "mV": ",".join("nan" if each == OVERLOAD else f"{1000 * each:.1f}" for each in cells_v),
            "degC": ",".join(f"{circuit.measure(each, 0.03, 0.1):.1f}" for each in hottest_c.tolist()),
        }
        if Skill.BLEED in skills:
            fields["board_degC"] = f"{circuit.ambient_c + self._rise_k:.1f}"
        elif Skill.ADJACENT in skills:
            fields["mA"] = self._milliamperes(circuit.board_currents_a())
        else:
            fields["tank_mA"] = self._milliamperes(circuit.tank_currents_a())
        if self.design.converter:
            outputs_v, duties = circuit.converter_states()
            fields["mA"] = self._milliamperes(circuit.board_currents_a())
            fields["out_mV"] = ",".join(
                f"{1000 * circuit.measure(each, 5e-4, 1e-3):.0f}" for each in outputs_v
            )
            fields["duty"] = ",".join(f"{1000 * each:.1f}" for each in duties)
        if self.design.capture_hz:
            capture = self.capture if self.is_on else None
            fields["capture"] = "idle" if capture is None else "done" if capture.is_done else "busy"
        if Skill.DOCK in skills or self.design.converter:
            fields["bus_mV"] = f"{1000 * circuit.measure(circuit.voltage_v, 5e-4, 1e-3):.0f}"
        return " ".join(f"{key}={value}" for key, value in fields.items())

    def _active(self) -> list[bool]:
        pattern, numbers = self.stage.pattern, range(1, self._count + 1)
        if isinstance(pattern, Dock | SetPoints):
            values = pattern.frequencies_hz if isinstance(pattern, Dock) else pattern.values
            return [values[(number - 1) // self._size] != 0 for number in numbers]
        if isinstance(pattern, Pairs):
            switched = {number for pair in pattern.pairs for side in pair.sides for number in side}
        else:
            switched = set(pattern.cells if isinstance(pattern, Bleed) else numbers if pattern else ())
        return [number in switched for number in numbers]

    def _milliamperes(self, currents_a: Iterable[float]) -> str:
        return ",".join(f"{1000 * self.circuit.measure(float(each), 3e-4, 1e-4):.1f}" for each in currents_a)
