"""Identifies each kind of model on a cell's files, and scores them on data that they have not seen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from app.analysis.fitting.cell_data import CellData, Given, load_beside, load_cell_data
from app.analysis.fitting.characterisation import as_cell
from app.analysis.fitting.one_step import PowerPrediction, predict_power
from controllers.estimation.branches import Branches, Candidates, can_tell_activation, fit_by_soc
from controllers.estimation.fractional import (
    USUAL_CUTOFF_HZ,
    Fractional,
    Record,
    at_order,
    best_of,
    search_order,
)
from controllers.estimation.scores import Score, score
from controllers.estimation.series import Array, Mask, Series
from controllers.estimation.trackers import Kalman
from instruments.errors import InputError
from instruments.pack import Cell

BY_SOC = "by-soc"
MIDDLE = (0.2, 0.9)
WRONG_BY, SETTLES_S = 0.2, 600.0
_MOST_SAMPLES, _EPISODE_REST_S = 200_000, 30.0
Parameters = dict[str, float]
# Is told what is being done, and raises to cancel.
Progress = Callable[[str], None]


@dataclass(frozen=True)
class Choices:
    validate: Sequence[Path] = ()
    validate_soc: float | None = None
    activation_j_per_mol: float | None = None
    cutoff_hz: float = USUAL_CUTOFF_HZ


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    parameters: Parameters
    by_soc: list[Parameters]
    answer_v: Callable[[Series], Array]
    # Of a fractional model: the error on the fitted data at each order that was tried.
    errors_by_order: dict[float, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Trial:
    """Data that no model was fitted to, and what each makes of it, running free."""

    name: str
    series: Series
    scored: Mask
    predicted_v: dict[str, Array]
    # The Kalman filter's SOC from a wrong start.
    tracked_soc: Array | None

    @property
    def is_middle(self) -> Mask:
        return np.asarray((self.series.soc >= MIDDLE[0]) & (self.series.soc <= MIDDLE[1]))

    def score(self, model: str, *, middle: bool) -> Score:
        rows = self.scored & self.is_middle if middle else self.scored
        return score(self.predicted_v[model][rows], self.series.voltage_v[rows])

    @property
    def tracking_error(self) -> float:
        """The worst, once the filter has had time, and down to 20 % SOC."""
        series = self.series
        rows = (series.time_s - series.time_s[0] >= SETTLES_S) & (series.soc >= MIDDLE[0])
        return (
            float(np.abs(self.tracked_soc - series.soc)[rows].max())
            if self.tracked_soc is not None and rows.any()
            else math.nan
        )


@dataclass(frozen=True, eq=False)
class Identified:
    data: CellData
    models: list[Model]
    trials: list[Trial]
    power: PowerPrediction | None


def identify(
    paths: Sequence[Path], given: Given, choices: Choices, progress: Progress = lambda _: None
) -> Identified:
    progress("Reading")
    data = load_cell_data(paths, given)
    series, ocv = data.series, data.ocv
    others = [
        (path.name, load_beside(path, data, replace(given, soc=choices.validate_soc)))
        for path in choices.validate
    ]
    if {path.resolve() for path in paths} & {path.resolve() for path in choices.validate}:
        data.notes.append("A file is both fitted and validated on, so its score flatters.")
    held_out, how = (np.zeros(len(series), bool), "") if others else _held_out(series)
    is_covered = ocv.covers(series.soc)
    used, above_v = is_covered & ~held_out, series.voltage_v - ocv.at(series.soc)
    if (used & ~series.is_resting).sum() < 10 or np.ptp(series.current_a[used]) < 0.05 * np.abs(
        series.current_a[used]
    ).max():
        raise InputError(
            f"The current in {paths[0]} hardly changes, so it shows no dynamics. Use pulses, "
            "PRBS or a drive cycle."
        )
    data.notes.append(f"The open-circuit voltage is from {ocv.source}.")
    blocks = [block for block in series.blocks() if (used & ~series.is_resting)[block].sum() >= 10]
    # One set of parameters is for the middle of the range; near empty a cell is another.
    middle = [
        block for block in blocks if MIDDLE[0] + 0.02 < series.soc[block].mean() < MIDDLE[1] + 0.02
    ] or blocks
    progress("Fitting RC models")
    by_soc = fit_by_soc(series, above_v, used, choices.activation_j_per_mol)
    if (
        by_soc.activation_j_per_mol
        and choices.activation_j_per_mol is None
        and not can_tell_activation(series)
    ):
        data.notes.append(
            "The temperature varies too little to fit its effect: "
            f"{by_soc.activation_j_per_mol / 1000:g} kJ/mol is assumed."
        )
    models = [
        *_rc_models(series, above_v, used, blocks, middle),
        *_fractional_models(data, above_v, used, blocks, middle, choices.cutoff_hz, progress),
        _by_soc_model(by_soc),
    ]
    progress("Validating")
    cell = as_cell(data, "", by_soc) if np.ptp(ocv.socs) >= 0.5 else None
    trials = [
        Trial(
            name,
            each,
            held_out & is_covered if each is series else np.ones(len(each), bool),
            {model.name: ocv.at(each.soc) + model.answer_v(each) for model in models},
            _tracked(cell, each) if cell and each is not series else None,
        )
        for name, each in others or [(how, series)]
    ]
    progress("Predicting power")
    path, each = (choices.validate[0], others[0][1]) if others else (paths[0], series)
    return Identified(data, models, trials, predict_power(path, each))


def _held_out(series: Series) -> tuple[Mask, str]:
    starts = np.zeros(len(series), int)
    starts[series.rest_ends(_EPISODE_REST_S)] = 1
    if starts.sum() >= 12:
        # Not every third: a test with three pulses a block would lose the same one each time.
        return np.isin(np.cumsum(starts) % 7, (3, 6)), "two in seven of the pulses, left out of the fit"
    return np.arange(len(series)) >= 2 * len(series) // 3, "the last third, left out of the fit"


def _within(used: Mask, blocks: Sequence[slice]) -> Mask:
    kept = np.zeros(len(used), bool)
    for block in blocks:
        kept[block] = used[block]
    return kept


def _rc_parameters(ohms: Array, time_constants_s: Array) -> Parameters:
    parameters = {"r0_ohm": float(ohms[0])}
    for number, (ohm, time_constant_s) in enumerate(
        zip(ohms[1:].tolist(), time_constants_s.tolist(), strict=True), 1
    ):
        parameters |= {f"r{number}_ohm": ohm, f"tau{number}_s": time_constant_s}
    return parameters


def _rc_models(
    series: Series, above_v: Array, used: Mask, blocks: list[slice], middle: list[slice]
) -> list[Model]:
    candidates, models = Candidates(series), []
    for count in (1, 2):
        whole, *each = (
            candidates.fit(above_v, _within(used, part), count)
            for part in (middle, *([block] for block in blocks))
        )
        rows = [
            {"soc": float(series.soc[block.start]), **_rc_parameters(fit.ohms[0], fit.time_constants_s)}
            for block, fit in zip(blocks, each, strict=True)
        ]
        models.append(
            Model(f"{count}-rc", _rc_parameters(whole.ohms[0], whole.time_constants_s), rows, whole.answer_v)
        )
    return models


def _by_soc_model(model: Branches) -> Model:
    rows = [
        {"soc": soc, **_rc_parameters(ohms, model.time_constants_s)}
        for soc, ohms in zip(model.socs.tolist(), model.ohms, strict=True)
    ]
    usual_ohm = np.array([np.interp(0.5, model.socs, each) for each in model.ohms.T])
    parameters = _rc_parameters(usual_ohm, model.time_constants_s) | {
        "activation_j_per_mol": model.activation_j_per_mol
    }
    return Model(BY_SOC, parameters, rows[::-1], model.answer_v)


def _even_step_s(series: Series, blocks: Sequence[slice]) -> float:
    total_s = sum(float(np.ptp(series.time_s[block])) for block in blocks)
    return series.step_s * max(1, math.ceil(total_s / series.step_s / _MOST_SAMPLES))


def _fractional_parameters(model: Fractional) -> Parameters:
    return {
        "r0_ohm": model.r0_ohm,
        "r1_ohm": model.r1_ohm,
        "c1": model.c1,
        "order": model.order,
        "tau_s": model.time_constant_s,
    }


def _fractional_models(
    data: CellData,
    above_v: Array,
    used: Mask,
    blocks: list[slice],
    middle: list[slice],
    cutoff_hz: float,
    progress: Progress,
) -> list[Model]:
    series = data.series
    step_s = _even_step_s(series, middle)

    def record(block: slice) -> Record:
        rows = block.start + series.rows(block).even_rows(step_s)
        return Record(series.current_a[rows], above_v[rows], step_s, used[rows], cutoff_hz)

    def answer_v(model: Fractional, other: Series) -> Array:
        firsts = [0, *np.flatnonzero(other.is_after_gap).tolist()]
        pieces = list(map(slice, firsts, (*firsts[1:], len(other))))
        own_step_s, answers_v = (
            _even_step_s(other, [max(pieces, key=lambda each: np.ptp(other.time_s[each]))]),
            [],
        )
        for piece in map(other.rows, pieces):
            currents_a = piece.current_a[piece.even_rows(own_step_s)]
            branch_v = model.answer_v(currents_a, own_step_s) - model.r0_ohm * currents_a
            grid_s = piece.time_s[0] + own_step_s * np.arange(len(currents_a))
            answers_v.append(model.r0_ohm * piece.current_a + np.interp(piece.time_s, grid_s, branch_v))
        return np.concatenate(answers_v)

    records = {block.start: record(block) for block in blocks}
    searches = search_order(
        [records[block.start] for block in middle], lambda: progress("Searching for the order")
    )
    models = []
    for index, (method, tried) in enumerate(zip(("lssvf", "ivsvf"), searches, strict=True)):
        if math.isinf((best := best_of(tried)).error_v):
            data.notes.append(f"{method.upper()} finds no fractional model with positive parameters.")
            continue
        each = {start: at_order([record], best.model.order)[index].model for start, record in records.items()}
        rows = [
            {"soc": float(series.soc[start]), **_fractional_parameters(fit)}
            for start, fit in each.items()
            if fit.is_physical
        ]
        errors = {order: found.error_v for order, found in tried.items()}
        models.append(
            Model(
                f"fractional-{method}",
                _fractional_parameters(best.model),
                rows,
                partial(answer_v, best.model),
                errors,
            )
        )
    return models


def _tracked(cell: Cell, series: Series) -> Array:
    first = float(series.soc[0])
    kalman = Kalman(cell, first - WRONG_BY if first >= 0.5 else first + WRONG_BY, series.capacity_ah)
    socs = []
    columns = (
        np.where(series.is_after_gap, 0.0, series.seconds),
        series.voltage_v,
        series.current_a,
        series.temperature_c,
    )
    for seconds, voltage_v, current_a, temperature_c in np.column_stack(columns).tolist():
        kalman.predict(seconds, current_a, temperature_c)
        kalman.correct(voltage_v)
        socs.append(kalman.soc)
    return np.array(socs)
