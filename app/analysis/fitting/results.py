"""Fitted circuits and models as tables for people, and as JSON."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from app.analysis.fitting.model_tables import Parameters
from app.analysis.fitting.models import BY_SOC, PLAIN, SETTLES_S, WRONG_BY, Identified, Model, Trial
from app.analysis.fitting.one_step import PowerPrediction
from app.charts.table import TextTable, number
from controllers.estimation.scores import Score
from controllers.impedance.fitting import Fit
from controllers.impedance.kramers_kronig import Consistency
from controllers.impedance.spectrum import Spectrum

ONE_STEP = "One step ahead, with every earlier measurement known; not a simulation."


@dataclass(frozen=True, eq=False)
class FittedSweep:
    spectrum: Spectrum
    fit: Fit
    consistency: Consistency | None

    def as_json(self) -> dict[str, Any]:
        fit, spectrum, consistency = self.fit, self.spectrum, self.consistency
        bounds = zip(fit.circuit.names, fit.lows.tolist(), fit.highs.tolist(), strict=True)
        return {
            "circuit": str(fit.circuit),
            "parameters": fit.parameters,
            "points": fit.points,
            "residual": fit.residual,
            "intervals": {name: [low, high] for name, low, high in bounds},
            "kramers_kronig": consistency
            and {
                "residual": consistency.residual,
                "worst": consistency.worst,
                "drift": consistency.drift,
                "passed": consistency.is_met,
            },
            "sweep": spectrum.number,
            "cell": spectrum.cell,
            "cycle": spectrum.cycle,
            "soc": spectrum.soc,
            "temperature_c": spectrum.temperature_c,
            "file": spectrum.source,
        }

    def lines(self) -> list[str]:
        return [
            f"{self.fit.circuit}: residual {100 * self.fit.residual:.2f} % over {self.fit.points} points",
            consistency_text(self.consistency),
        ]

    def table(self) -> TextTable:
        fit = self.fit
        columns = zip(
            fit.parameters.items(), fit.circuit.units, fit.lows.tolist(), fit.highs.tolist(), strict=True
        )
        return TextTable(
            ("Parameter", "Value", "95 % interval"),
            [
                (
                    name,
                    f"{value:.5g} {units}".strip(),
                    "fixed"
                    if low == high and fit.residual
                    else f"{low:.4g} to {high:.4g}"
                    if is_settled
                    else "not settled",
                )
                for ((name, value), units, low, high), is_settled in zip(columns, fit.is_settled, strict=True)
            ],
        )


def consistency_text(consistency: Consistency | None) -> str:
    if consistency is None:
        return "Kramers-Kronig: too few points to tell"
    verdict = (
        "consistent" if consistency.is_met else "NOT CONSISTENT (drift, noise or too large an amplitude)"
    )
    return (
        f"Kramers-Kronig: {verdict}; residual {100 * consistency.residual:.2f} %, "
        f"worst {100 * consistency.worst:.2f} %"
    ) + f"; the cell seems to have drifted by {100 * consistency.drift:+.0f} %" * bool(consistency.drift)


def _score_json(score: Score, unit: str) -> dict[str, float]:
    return {name if name == "fit_ratio" else f"{name}_{unit}": value for name, value in asdict(score).items()}


def identified_json(found: Identified) -> dict[str, Any]:
    def scores(model: Model, trial: Trial) -> dict[str, Any]:
        middle, whole = (_score_json(trial.score(model.name, middle=each), "v") for each in (True, False))
        return {"data": trial.name, "soc_20_to_90": middle, "whole": whole}

    power = found.power
    return {
        "capacity_ah": found.data.series.capacity_ah,
        "models": {
            model.name: {
                "parameters": model.usual.parameters,
                "by_soc": model.usual.by_soc,
                "by_temperature": [
                    {
                        "temperature_c": each.circuit.temperature_c,
                        "parameters": each.parameters,
                        "by_soc": each.by_soc,
                    }
                    for each in model.tables
                ],
                "validation": [scores(model, trial) for trial in found.trials],
                **(
                    {"error_by_order": [list(each) for each in model.usual.errors_by_order.items()]}
                    if model.usual.errors_by_order
                    else {}
                ),
            }
            for model in found.models
        },
        "best": best_model(found),
        "kalman": [
            {"data": trial.name, "soc_error": trial.tracking_error}
            for trial in found.trials
            if trial.tracked_soc is not None
        ],
        "one_step": power
        and {
            "demand": power.demand,
            "step_s": power.step_s,
            **{
                f"{name}_model": {
                    key: getattr(model, key) for key in ("order", "numerator", "denominator", "offset")
                }
                for name, model in (("voltage", power.voltage), ("current", power.current))
            },
            **{
                name: dict(
                    zip(
                        ("model", "last_sample"),
                        (_score_json(each, unit) for each in power.scores(name)),
                        strict=True,
                    )
                )
                for name, unit in zip(power.curves, "vaw", strict=True)
            },
        },
        "virtual": found.data.is_virtual,
        "notes": found.data.notes,
    }


def best_model(found: Identified) -> str:
    return found.ranked()[0].name


def score_table(trial: Trial) -> TextTable:
    rows: list[tuple[str, ...]] = []
    for name in trial.predicted_v:
        middle, whole = trial.score(name, middle=trial.is_middle_scored), trial.score(name, middle=False)
        errors = (number(1000 * each, 2) for each in (middle.rmse, middle.mae, middle.mad))
        rows.append((name, *errors, number(100 * middle.fit_ratio, 1), number(1000 * whole.rmse, 2)))
    return TextTable(("Model", "RMSE mV", "MAE mV", "MAD mV", "Fit %", "All SOC: RMSE"), rows)


def trial_text(trial: Trial) -> str:
    return f"Running free on {trial.name}{', from 20 to 90 % SOC' if trial.is_middle_scored else ''}"


def tracking_text(trial: Trial) -> str:
    if math.isnan(trial.tracking_error):
        return ""
    return (
        f"Started {100 * WRONG_BY:g} points wrong, the Kalman filter is within "
        f"{100 * trial.tracking_error:.1f} points "
        f"of the counted SOC from {SETTLES_S / 60:g} minutes on, down to 20 %."
    )


def parameter_table(model: Model) -> TextTable:
    def cells(parameters: Parameters) -> list[str]:
        return [
            f"{1000 * parameters[name]:.3f}" if name.endswith("ohm") else f"{parameters[name]:.4g}"
            for name in names
        ]

    names = [name for name in model.usual.parameters if not name.startswith(("activation", "knee"))]
    headings = [name.capitalize().replace("_ohm", " mOhm").replace("_", " ") for name in names]
    rows, is_alone = list[tuple[str, ...]](), len(model.tables) == 1
    for table in model.tables:
        own = [("all", table.parameters)] * (model.name not in (BY_SOC, PLAIN))
        own += [(f"{100 * row['soc']:.0f}", row) for row in table.by_soc]
        degrees = [] if is_alone else [f"{table.circuit.temperature_c:.0f}"]
        rows += [(*degrees, soc, *cells(parameters)) for soc, parameters in own]
    return TextTable((*["°C"] * (not is_alone), "SOC %", *headings), rows)


def model_text(model: Model) -> str:
    """Its name, with what its table does not show."""
    first, knees = model.tables[0].circuit.temperature_c, []
    for table in model.tables:
        if knee_a := table.parameters.get("knee_a"):
            knees.append(
                f"{knee_a:.3g} A" + f" at {table.circuit.temperature_c:.0f} °C" * (len(model.tables) > 1)
            )
    at = f" at {first:.0f} °C" if len(model.tables) == 1 and math.isfinite(first) else ""
    return model.name + at + f"; its quick resistances fall past {', '.join(knees)}" * bool(knees)


def one_step_table(power: PowerPrediction) -> TextTable:
    rows: list[tuple[str, ...]] = []
    for name, unit in zip(power.curves, "VAW", strict=True):
        model, last = power.scores(name)
        rows.append(
            (
                name,
                f"{model.rmse:.3g} {unit}",
                number(100 * model.fit_ratio, 2),
                f"{last.rmse:.3g} {unit}",
                number(100 * last.fit_ratio, 2),
            )
        )
    return TextTable(("One step", "RMSE", "Fit %", "Last sample: RMSE", "Fit %"), rows)


def one_step_text(power: PowerPrediction) -> str:
    return (
        f"{ONE_STEP} A step is {power.step_s:g} s. The orders are {power.voltage.order:g} for the voltage "
        "and "
        f"{power.current.order:g} for the current. The demand is {power.demand}."
    )
