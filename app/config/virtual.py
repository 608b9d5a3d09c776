"""A bench file's [virtual] table, checked against its pack."""

from dataclasses import replace

from app.config.bench_file import BenchFile, BoardTable
from app.config.tables import key_error
from app.config.texts import Text
from instruments.balancing import Design, Skill, Span
from instruments.drivers.catalog import OPEN_BOARD
from instruments.errors import suggestion
from instruments.pack import Pack
from instruments.virtual.equalizer import BoardKind, usual_design
from instruments.virtual.settings import Fault, VirtualSettings

_PARTS = {
    "capacitance": "capacitance_f",
    "inductance": "inductance_h",
    "loop_resistance": "loop_ohm",
    "inductor_resistance": "coil_ohm",
    "bleed_resistance": "bleed_ohm",
    "watchdog": "watchdog_s",
    "output_resistance": "outputs_ohm",
    "efficiency": "efficiency",
    "current_max": "converter_a",
}


def _keys_of(design: Design) -> set[str]:
    keys = {"kind", "watchdog"}
    if design.converter is Skill.SHARE:
        return keys | {"current_max", "output_voltage_min", "output_voltage_max", "efficiency"}
    if design.converter:
        return keys | {"current_max", "loop_resistance", "output_resistance"}
    keys |= {"frequency", "duty", "loop_resistance", "bleed_resistance"} | (
        {"capacitance"} if design.capacitance_f else set()
    )
    return keys | ({"inductance", "inductor_resistance"} if design.inductance_h else set())


def _board(text: Text, file: BenchFile, pack: Pack) -> Design | None:
    table, place = file.virtual.board, ["virtual", "board"]
    if not any(each.driver == OPEN_BOARD for each in file.instruments.values()):
        if table.model_fields_set:
            raise key_error(
                text, place, f"no instrument has the driver {OPEN_BOARD}. Add one, or remove this table."
            )
        return None
    if table.kind is not BoardKind.SWITCH_MATRIX and (pack.strings > 1) != (
        table.kind is BoardKind.PARALLEL_BUCKS
    ):
        raise key_error(
            text,
            [*place, "kind"],
            'parallel modules (pack.modules_in = "parallel") go with switch-matrix or parallel-bucks, '
            "and parallel-bucks with nothing else.",
        )
    design = usual_design(table.kind, pack)
    lacking = BoardTable.model_fields.keys() - _keys_of(design)
    if unused := sorted(table.model_fields_set & lacking):
        raise key_error(text, [*place, unused[0]], f"a {table.kind} board has no such part. Remove the key.")
    if table.duty and design.capacitance_f and table.duty > 0.5:
        raise key_error(
            text,
            [*place, "duty"],
            "above 0.5 both phases would be closed at once, and short the cells. Lower it.",
        )

    if len(table.output_resistance) not in (0, 1, design.modules):
        raise key_error(text, [*place, "output_resistance"], f"give one value, or {design.modules}.")
    least_v, most_v = (
        table.output_voltage_min or design.set_points.least,
        table.output_voltage_max or design.set_points.most,
    )
    if least_v >= most_v:
        raise key_error(
            text, [*place, "output_voltage_min"], f"it must be below output_voltage_max = {most_v:g} V."
        )

    def around(span: Span, usual: float | None) -> Span:
        return span if usual is None else Span(min(span.least, usual), usual, max(span.most, usual))

    return replace(
        design,
        frequency_hz=around(design.frequency_hz, table.frequency and round(table.frequency)),
        set_points=Span(least_v, (least_v + most_v) / 2, most_v),
        duty=around(design.duty, table.duty),
        **{part: getattr(table, key) for key, part in _PARTS.items() if key in table.model_fields_set},
    )


def read_virtual(text: Text, file: BenchFile, pack: Pack) -> VirtualSettings:
    table = file.virtual
    counts = sorted({1, pack.positions, pack.positions * pack.parallel})
    for key in ("soc", "capacity", "resistance"):
        if (count := len(getattr(table, key))) and count not in counts:
            raise key_error(
                text,
                ["virtual", key],
                f"{count} values do not fit this pack. Give {' or '.join(map(str, counts))}.",
            )
    faults = []
    for index, fault in enumerate(table.faults):
        instrument = None if fault.kind.is_of_computer else (fault.instrument or "").lower()
        if instrument is not None and instrument not in file.instruments:
            raise key_error(
                text,
                ["virtual", "faults", index, "instrument"],
                f"say which instrument fails. {suggestion(instrument, file.instruments)}",
            )
        faults.append(Fault(fault.kind, fault.at, instrument, fault.duration))
    return VirtualSettings(
        soc=table.soc,
        capacity_ah=table.capacity,
        resistance_ohm=table.resistance,
        ambient_c=table.ambient,
        fade=table.fade,
        lead_resistance_ohm=table.lead_resistance,
        wiring=table.wiring,
        noise=table.noise,
        seed=table.seed,
        faults=tuple(faults),
        board=_board(text, file, pack),
    )
