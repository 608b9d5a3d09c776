"""The drivers behind every profile: one for supplies, one for loads."""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence

from instruments.drivers.profile import Channel, Model, Profile, Setting
from instruments.drivers.scpi import Manners, Scpi
from instruments.drivers.setup import Setup
from instruments.errors import InputError, InstrumentError, LinkError, quoted, suggestion
from instruments.links.link import Link
from instruments.roles import Abilities, LoadMode, Measurement, Ratings, Sink, Source


def round_down(value: float, step: float) -> float:
    """To what the instrument can be set to, never past what was asked."""
    return math.floor(value / step + 1e-6) * step


class _Profiled:
    def __init__(self, profile: Profile, setup: Setup, link: Link) -> None:
        wire = profile.wire
        command_end = (wire.serial_command_end if link.is_serial else None) or wire.command_end
        manners = Manners(command_end.encode(), wire.ready_query, wire.gap, wire.reply_delay)
        self._scpi = Scpi(
            link, manners, setup.driver, "|".join(f"(?:{model.match})" for model in profile.models)
        )
        self._profile = profile
        self._setup = setup
        self._models = self._with_channel(self._named_models())
        self._on_query = self._fill(profile.output.query)
        self._voltage_query = self._fill(profile.measure.voltage)
        self._current_query = self._fill(profile.measure.current)
        self._sent: dict[Setting, str] = {}
        self._switched_on = False
        self._cut = False
        self._changed_at_s = 0.0

    def identify(self) -> str:
        identity = self._scpi.identify()
        model = next(each for each in self._profile.models if re.search(each.match, identity, re.IGNORECASE))
        if self._setup.model and model not in self._models:
            raise InputError(f"it is a {model.name}, but the bench file says {self._setup.model}.")
        self._models = self._with_channel([model])
        return identity

    def prepare(self) -> None:
        wanted, sense = self._setup.remote_sense, self._profile.sense
        if wanted is not None and sense and self._models[0].has_sense:
            self._ensure(sense.on if wanted else sense.off, {})
        elif wanted:
            raise InputError(f"the {self._models[0].name} has no sense terminals. Remove remote_sense.")

    def read(self) -> Measurement:
        scpi = self._scpi
        voltage_v, current_a = scpi.number(self._voltage_query), scpi.number(self._current_query)
        # Asked last: if the replies have slipped by one, a number arrives here and all three are thrown away.
        is_on = scpi.flag(self._on_query)
        measurement = Measurement(
            voltage_v, current_a if self._profile.role == "supply" else -current_a, is_on
        )
        if self._switched_on and not is_on:
            measurement.alarms = self._alarms()
        return measurement

    def switch_off(self) -> None:
        self._switched_on = False
        self._scpi.write(self._fill(self._profile.output.off))
        self._scpi.wait_until_ready()
        if self._scpi.flag(self._on_query):
            raise InstrumentError("it is still on after the off command")

    def cut(self) -> None:
        self._cut = True
        with contextlib.suppress(LinkError):
            self._scpi.write_now(self._fill(self._profile.output.off))

    def close(self) -> None:
        self._scpi.close()

    @property
    def _channel(self) -> Channel:
        return self._models[0].channels[self._setup.channel - 1]

    def _ratings(self) -> Ratings:
        channels = [model.channels[self._setup.channel - 1] for model in self._models]
        return Ratings(
            model=self._models[0].name if len(self._models) == 1 else self._profile.name,
            voltage_v=max(channel.voltage for channel in channels),
            current_a=max(channel.current for channel in channels),
            power_w=max(channel.power or math.inf for channel in channels),
            current_step_a=min(model.current_step for model in self._models),
            voltage_step_v=min(model.voltage_step for model in self._models),
            modes=frozenset(self._profile.modes or {LoadMode.CURRENT}),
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
        if fitting := [model for model in models if self._setup.channel <= len(model.channels)]:
            return fitting
        most = max(len(model.channels) for model in models)
        raise InputError(
            f"channel {self._setup.channel} cannot be used. The highest usable channel is {most}."
        )

    def _fill(self, template: str) -> str:
        return template.replace("{channel}", str(self._setup.channel))

    def _alarms(self) -> tuple[str, ...]:
        return tuple(
            alarm.means for alarm in self._profile.alarms if self._scpi.flag(self._fill(alarm.query))
        )

    def _drive(self, settings: Sequence[Setting], values: Mapping[str, float], *, rearm: bool) -> float:
        self._changed_at_s = self._scpi.link.now_s()
        for setting in settings:
            self._ensure(setting, values, verify=rearm)
        if not self._switched_on:
            self._scpi.get_in_step()
            if self._cut:
                raise InstrumentError("everything is being switched off")
            self._changed_at_s = self._scpi.link.now_s()
            self._scpi.command(self._fill(self._profile.output.on))
            if not self._scpi.flag(self._on_query):
                raise InstrumentError("; ".join(("it did not switch on", *self._alarms())))
            self._switched_on = True
        return self._scpi.link.now_s() - self._changed_at_s

    def _ensure(self, setting: Setting, values: Mapping[str, float], *, verify: bool = True) -> None:
        """Sends a setting unless the instrument has it already: some take 250 ms over each."""
        text = f"{max(values[setting.value], setting.least):.{setting.decimals}f}" if setting.value else ""
        command = self._fill(setting.set).replace("{value}", text)
        if self._sent.get(setting) == command and (not verify or self._mismatch(setting, text) is None):
            return
        if setting.needs_off and self._switched_on:
            self.switch_off()
        self._sent.pop(setting, None)
        # Twice, because these instruments now and then lose a command.
        for _ in range(2):
            if setting.value in ("voltage", "current", "level"):
                self._changed_at_s = self._scpi.link.now_s()
            self._scpi.command(command)
            if (reply := self._mismatch(setting, text)) is None:
                self._sent[setting] = command
                return
        raise InstrumentError(f"it did not take {command}: it reads back {quoted(reply or '')}")

    def _mismatch(self, setting: Setting, text: str) -> str | None:
        """The reply, if it shows that the instrument does not have the setting."""
        if setting.query is None:
            return None
        query = self._fill(setting.query)
        reply = self._scpi.query(query)
        if setting.value is None:
            return None if reply.upper() in (self._fill(each).upper() for each in setting.expect) else reply
        value, model = self._scpi.parse(query, reply), self._models[0]
        is_voltage = setting.value in ("voltage", "overvoltage", "cutoff")
        tolerance = 1.01 * (model.voltage_step if is_voltage else model.current_step) + 2e-4 * float(text)
        return None if abs(value - float(text)) <= tolerance else reply


class ProfiledSupply(_Profiled):
    @property
    def abilities(self) -> Abilities:
        return Abilities(supply=self._ratings(), reads_voltage=True, reads_current=True)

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
        return Abilities(load=self._ratings(), reads_voltage=True, reads_current=True)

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
    return min((each for each in ranges if each >= needed), default=whole)
