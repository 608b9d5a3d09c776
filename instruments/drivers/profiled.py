"""The drivers behind every profile: one for supplies, one for loads."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial

from instruments.drivers.profile import Channel, Model, Profile, Setting
from instruments.drivers.scpi import Manners, Scpi
from instruments.drivers.setup import Setup
from instruments.errors import InputError, InstrumentError, quoted, suggestion
from instruments.links.link import Link
from instruments.roles import Abilities, LoadMode, Measurement, Ratings, Sink, Source, Voltmeter


def round_down(value: float, step: float) -> float:
    """To what the instrument can be set to, never past what was asked."""
    return math.floor(value / step + 1e-6) * step


def _manners(profile: Profile, setup: Setup, *, serial: bool) -> Manners:
    wire = profile.wire
    return Manners(
        setup.terminator or ((wire.serial_command_end if serial else None) or wire.command_end).encode(),
        wire.ready_query,
        wire.gap,
        wire.reply_delay,
        greeting=(*(wire.serial_greeting if serial else ()), *wire.greeting),
        farewell=(*wire.farewell, *(wire.serial_farewell if serial else ())),
        select=wire.select and wire.select.replace("{channel}", str(setup.channel)),
    )


class _Profiled:
    def __init__(self, profile: Profile, setup: Setup, link: Link) -> None:
        manners = _manners(profile, setup, serial=link.is_serial)
        self._scpi = Scpi(link, manners, setup.driver, profile.identity_pattern)
        self._profile = profile
        self._setup = setup
        # A module has one kind of channel, wherever in its frame it sits.
        self._index = 0 if profile.frame else setup.channel - 1
        self._models = self._with_channel(self._named_models())
        self._on_query = self._fill(profile.output.query)
        self._voltage_query = self._fill(profile.measure.voltage)
        self._current_query = self._fill(profile.measure.current)
        self._sense: tuple[Setting, ...] = ()
        self._sent: dict[Setting, str] = {}
        self._switched_on = False
        self._cut = False
        self._changed_at_s = 0.0

    def identify(self) -> str:
        identity = said = self._scpi.identify()
        if frame := self._profile.frame:
            said = self._scpi.query(self._fill(frame.module_query))
            identity = f"{identity}; {said}"
        model = next(
            (each for each in self._profile.models if re.search(each.match, said, re.IGNORECASE)), None
        )
        if model is None:
            raise InputError(
                f"channel {self._setup.channel} is {quoted(said)}, a module whose ratings are not known."
            )
        if self._setup.model and model not in self._models:
            raise InputError(f"it is a {model.name}, but the bench file says {self._setup.model}.")
        self._models = self._with_channel([model])
        return identity

    def prepare(self) -> None:
        wanted, sense = self._setup.remote_sense, self._profile.sense
        if wanted is not None and sense and self._models[0].has_sense:
            self._sense = (sense.on if wanted else sense.off,)
            self._ensure(self._sense[0], {})
        elif wanted:
            raise InputError(
                f"the {self._models[0].name} has no command for remote sensing. Remove remote_sense."
            )

    def read(self) -> Measurement:
        voltage_v, current_a = self._measure(self._voltage_query), self._measure(self._current_query)
        # Asked last: if the replies have slipped by one, a number arrives here and all three are thrown away.
        is_on = self._is_on()
        measurement = Measurement(
            voltage_v, current_a if self._profile.role == "supply" else -current_a, is_on
        )
        if self._switched_on and not is_on:
            measurement.alarms = self._alarms()
        return measurement

    def switch_off(self) -> None:
        self._switched_on = False
        self._scpi.write_off(self._fill(self._profile.output.off))
        if self._is_on():
            raise InstrumentError("it is still on after the off command")

    def cut(self) -> None:
        self._cut = True
        self._scpi.write_now(self._fill(self._profile.output.off))

    def close(self) -> None:
        self._scpi.close()

    def _measure(self, query: str) -> float:
        value = self._scpi.number(query)
        if self._profile.wire.extra_lines:
            self._scpi.drop_extra_lines()
        return value

    def _is_set(self, query: str, bit: int | None) -> bool:
        return self._scpi.flag(query) if bit is None else bool(self._scpi.register(query) >> bit & 1)

    def _is_on(self) -> bool:
        bits = self._profile.output.bits
        return self._is_set(self._on_query, bits[self._index] if bits else None)

    @property
    def _channel(self) -> Channel:
        return self._models[0].channels[self._index]

    def _ratings(self) -> Ratings:
        channels = [model.channels[self._index] for model in self._models]
        return Ratings(
            model=self._models[0].name if len(self._models) == 1 else self._profile.name,
            voltage_v=max(channel.voltage for channel in channels),
            current_a=max(channel.current for channel in channels),
            power_w=max(channel.power or math.inf for channel in channels),
            current_step_a=min(model.current_step for model in self._models),
            modes=frozenset(self._profile.modes or {LoadMode.CURRENT}),
            has_backstop=self._profile.role == "supply"
            or any(each.value == "cutoff" for each in self._profile.backstop),
        )

    def _named_models(self) -> Sequence[Model]:
        models, name = self._profile.models, self._setup.model
        if name is None:
            return models
        if named := [model for model in models if model.name.lower() == name.lower()]:
            return named
        raise InputError(
            f"unknown model {quoted(name)}. {suggestion(name, [model.name for model in models])}"
        )

    def _with_channel(self, models: Sequence[Model]) -> Sequence[Model]:
        frame = self._profile.frame
        most = frame.channels if frame else max(len(model.channels) for model in models)
        if self._setup.channel > most:
            raise InputError(
                f"channel {self._setup.channel} cannot be used. The highest usable channel is {most}."
            )
        return [model for model in models if self._index < len(model.channels)]

    def _fill(self, template: str) -> str:
        return template.replace("{channel}", str(self._setup.channel))

    def _alarms(self) -> tuple[str, ...]:
        return tuple(
            alarm.means for alarm in self._profile.alarms if self._is_set(self._fill(alarm.query), alarm.bit)
        )

    def _drive(self, settings: Sequence[Setting], values: Mapping[str, float], *, rearm: bool) -> float:
        self._changed_at_s = self._scpi.link.now_s()
        for setting in (*self._sense, *settings):
            self._ensure(setting, values, verify=rearm)
        if not self._switched_on:
            self._scpi.get_in_step()
            if self._cut:
                raise InstrumentError("everything is being switched off")
            self._changed_at_s = self._scpi.link.now_s()
            self._scpi.command(self._fill(self._profile.output.on))
            if not self._is_on():
                raise InstrumentError("; ".join(("it did not switch on", *self._alarms())))
            self._switched_on = True
        return self._scpi.link.now_s() - self._changed_at_s

    def _ensure(self, setting: Setting, values: Mapping[str, float], *, verify: bool = True) -> None:
        """Sends a setting unless the instrument has it already: some take 250 ms over each."""
        text = f"{max(values[setting.value], setting.least):.{setting.decimals}f}" if setting.value else ""
        if setting.words:
            text = setting.words[
                getattr(self._channel, f"{setting.value}s").index(values[setting.value or ""])
            ]
        command, query = self._fill(setting.set).replace("{value}", text), self._fill(setting.query or "")
        is_right = partial(self._confirms, setting, text)
        # What cannot be read back is sent again, unless that would break the current.
        if self._sent.get(setting) == command and (
            not verify
            or (is_right(self._scpi.query(query)) if query else setting.needs_off and self._switched_on)
        ):
            return
        if setting.needs_off and self._switched_on:
            self.switch_off()
        self._sent.pop(setting, None)
        if setting.value in ("voltage", "current", "level"):
            self._changed_at_s = self._scpi.link.now_s()
        if query:
            self._scpi.setting(command, query, is_right)
        else:
            self._scpi.command(command)
        self._sent[setting] = command

    def _confirms(self, setting: Setting, text: str, reply: str) -> bool:
        if setting.bit is not None:
            reply = str(self._scpi.parse_register(self._fill(setting.query or ""), reply) >> setting.bit & 1)
        if setting.value is None or setting.words:
            return reply.upper() in (self._fill(each).upper() for each in setting.expect or (text,))
        value, model = self._scpi.parse(self._fill(setting.query or ""), reply), self._models[0]
        is_voltage = setting.value in ("voltage", "overvoltage", "cutoff")
        step = max(model.voltage_step if is_voltage else model.current_step, setting.tolerance)
        return abs(value - float(text)) <= 1.01 * step + 2e-4 * float(text)


class ProfiledSupply(_Profiled):
    @property
    def abilities(self) -> Abilities:
        voltmeter = Voltmeter.SUPPLY if self._profile.measure.reads_while_off else Voltmeter.NONE
        return Abilities(supply=self._ratings(), voltmeter=voltmeter, reads_current=True)

    def source(self, demand: Source, *, rearm: bool) -> float:
        model = self._models[0]
        values = {
            "voltage": round_down(demand.voltage_v, model.voltage_step),
            "current": round_down(demand.current_a, model.current_step),
            "overvoltage": demand.overvoltage_v,
        }
        return self._drive((*self._profile.backstop, *self._profile.levels), values, rearm=rearm)


class ProfiledLoad(_Profiled):
    @property
    def abilities(self) -> Abilities:
        voltmeter = Voltmeter.LOAD if self._profile.measure.reads_while_off else Voltmeter.NONE
        return Abilities(load=self._ratings(), voltmeter=voltmeter, reads_current=True)

    def sink(self, demand: Sink, *, rearm: bool) -> float:
        channel, step_a = self._channel, self._models[0].current_step
        values = {
            "level": round_down(demand.level, step_a) if demand.mode is LoadMode.CURRENT else demand.level,
            "cutoff": demand.cutoff_v,
            "overcurrent": min(demand.overcurrent_a, channel.current),
            "current_range": _smallest_range(channel.current_ranges, demand.current_max_a, channel.current),
            "voltage_range": _smallest_range(channel.voltage_ranges, demand.voltage_max_v, channel.voltage),
        }
        settings = self._profile.modes[demand.mode]
        # Mode and ranges come first, as changing them may reset the backstop; the level comes last.
        ordered = (
            *(setting for setting in settings if setting.value != "level"),
            *self._profile.backstop,
            *(setting for setting in settings if setting.value == "level"),
        )
        return self._drive(ordered, values, rearm=rearm)


def _smallest_range(ranges: Sequence[float], needed: float, whole: float) -> float:
    return min((each for each in ranges if each >= needed), default=max(ranges, default=whole))
