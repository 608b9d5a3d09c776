"""Any recorded quantity over time, with the tables that zoom it and the figures of a region."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QListWidget, QListWidgetItem, QWidget

from app.analysis.cycling.current_steps import resistances
from app.analysis.cycling.cycles import Cycle, cycles_of
from app.analysis.recorded.region import Region, region_of, statistics
from app.analysis.recorded.time_charts import legend_of, time_charts, whole_span_s
from app.charts.chart import Chart
from app.charts.table import TextTable
from app.review import text_tables
from widgets.common.latest_job import LatestJob
from widgets.common.parts import TabsWithTools, button, column, holder, label, row, splitter
from widgets.common.table_view import OrMessage, SheetTable
from widgets.common.what_to_do import RowLinks, without_options
from widgets.plots.legend import Legend
from widgets.review.log_tab import LogTab
from widgets.review.stored_plots import StoredPlots

NO_CYCLES = "This log has no cycles: its run did not reach the Repeat of its sequence."
_HINT = "Point for values, drag to pan, scroll to zoom, Shift+drag to measure"
_NO_REGION = "Press Region, or drag across a plot with Shift held, for its Ah, Wh, means and extremes."
_MOST_TRACES = 6
_AROUND_AN_EVENT_S = 120.0


class PlotsTab(LogTab):
    def __init__(self) -> None:
        super().__init__()
        self._names: list[str] = []
        # What the operator has ticked stays for the next log.
        self._wanted: list[str] = []
        self._cycles: list[Cycle] = []
        self.plots, self.legend, self.quantities = StoredPlots(self.say), Legend(), QListWidget()
        self.quantities.setAccessibleName("Quantities to plot")
        self.quantities.setSpacing(1)
        # The style's own box is hard to see in the dark.
        self.quantities.setStyleSheet(
            "::indicator:unchecked { border: 1px solid gray; width: 12px; height: 12px; }"
        )
        self.quantities.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.readout, self.region_text = (
            label(_HINT, "quiet", shrink=True),
            label(role="heading", shrink=True),
        )
        self.region = button(
            "Region",
            self._toggle_region,
            "arrow-expand-horizontal",
            hint="Marks a stretch to measure. Drag it, or its edges.",
        )
        self.region.setCheckable(True)
        self.steps, self.cycles, self.events, self.figures = map(
            SheetTable, ("Steps", "Cycles", "Events", "Region")
        )
        RowLinks(self.steps)
        RowLinks(self.events)
        self.tables, self._boxes = TabsWithTools(), dict[str, OrMessage]()
        self.tables.setDocumentMode(True)
        self.tables.tabBar().setDrawBase(False)
        contents: dict[str, QWidget] = {
            "Steps": self.steps,
            "Cycles": self.cycles,
            "Events": self.events,
            "Region": holder(column(self.region_text, self.figures, spacing=3)),
        }
        for name, content in contents.items():
            box = self._boxes[name] = OrMessage()
            box.set_content(content)
            self.tables.addTab(box, name)
        self._stage = OrMessage()
        tools = holder(row(self.region, button("Whole run", self.show_all, "fit-to-screen-outline")))
        self.tables.set_tools(tools)
        above = column(self.readout, self.legend, (self.plots, 1), margin=4, spacing=0)
        self._stage.set_content(holder(above, card=True))
        down = splitter("review-down", Qt.Orientation.Vertical, (self._stage, 400), (self.tables, 140))
        self.set_content(
            splitter("review-across", Qt.Orientation.Horizontal, (self.quantities, 165), (down, 1040))
        )

        self._totals, self._statistics = (LatestJob(self, self._boxes["Region"].say) for _ in range(2))
        self._measuring = LatestJob(self, self._boxes["Cycles"].say)
        self.plots.pointed.connect(lambda text: self.readout.setText(text or _HINT))
        self.plots.region_changed.connect(self._region_changed)
        self.quantities.itemChanged.connect(self._tick)
        self.steps.picked.connect(self.show_step)
        self.cycles.picked.connect(
            lambda row: self.plots.zoom(self._cycles[row].start_s, self._cycles[row].end_s)
        )
        self.events.picked.connect(self._show_event)
        self.tables.currentChanged.connect(lambda _: self._measure_cycles())
        self._has_resistances = False

    def load(self) -> None:
        log = self.logs[0]
        self._measuring.cancel()
        self.plots.mark(None)
        self._names = [name for name in self._wanted if name in log.traces] or log.usual_traces
        self.quantities.blockSignals(True)
        self.quantities.clear()
        for name, trace in log.traces.items():
            item = QListWidgetItem(trace.name, self.quantities)
            item.setData(Qt.ItemDataRole.UserRole, name)
            item.setCheckState(Qt.CheckState.Checked if name in self._names else Qt.CheckState.Unchecked)
        self.quantities.blockSignals(False)
        self.show_all()
        self._show_quantities()
        for box in self._boxes.values():
            box.say("Reading...")
        self._measure_region()
        self.say("")
        self._has_resistances = True
        self.work.run(
            lambda: (text_tables.step_sheet(log), text_tables.event_sheet(log), cycles_of(log)),
            self._show_tables,
        )

    def apply_theme(self) -> None:
        self.plots.apply_theme()

    def charts(self) -> Callable[[], Sequence[Chart]]:
        return partial(time_charts, self.logs, self._names, self.plots.view_s)

    def show_all(self) -> None:
        self.plots.zoom(*whole_span_s(self.logs))

    def show_step(self, index: int) -> None:
        step = self.logs[0].summary.steps[index]
        self.plots.zoom(step.run.start_s, step.end_s)

    def _show_event(self, index: int) -> None:
        time_s, (first_s, last_s) = self.logs[0].events[index].time_s, self.logs[0].span_s
        time_s, around_s = min(time_s, last_s), min(_AROUND_AN_EVENT_S, (last_s - first_s) / 4)
        self.plots.zoom(time_s - around_s, time_s + around_s)

    def _show_tables(self, found: tuple[TextTable, TextTable, list[Cycle]]) -> None:
        steps, events, cycles = found
        self.steps.show_sheet(steps)
        if self.logs[0].is_imported:
            events = replace(events, rows=[(*row[:2], without_options(row[2])) for row in events.rows])
        self.events.show_sheet(events)
        self._boxes["Steps"].say("" if steps.rows else "No step was begun. See Events for why.")
        self._boxes["Events"].say(
            "" if events.rows else "This log has no events. Notes typed during a run show here."
        )
        self._show_cycles(cycles)
        self._has_resistances = False
        self._measure_cycles()

    def _show_cycles(self, cycles: list[Cycle], chosen: Sequence[int] = ()) -> None:
        self._cycles = cycles
        self.cycles.show_sheet(text_tables.cycle_sheet(self.logs[0], cycles), chosen)
        self._boxes["Cycles"].say("" if cycles else NO_CYCLES)

    def _measure_cycles(self) -> None:
        """Resistance takes a pass over the whole current, so it waits until its table is looked at."""
        if (
            self._cycles
            and not self._has_resistances
            and self.tables.currentWidget() is self._boxes["Cycles"]
        ):
            self._has_resistances, log = True, self.logs[0]
            self._measuring.run(
                lambda: cycles_of(log, resistances(log)),
                lambda cycles: self._show_cycles(cycles, self.cycles.chosen()),
            )

    def _tick(self, item: QListWidgetItem) -> None:
        ticked = {*self._names} ^ {item.data(Qt.ItemDataRole.UserRole)}
        self._names = self._wanted = [name for name in self.logs[0].traces if name in ticked]
        self._show_quantities()
        self._measure_region()

    def _show_quantities(self) -> None:
        if not any(log.samples.count for log in self.logs):
            message = "This log has no readings: its run ended before the first. See Events for why."
        elif not self._names:
            message = "Tick a quantity on the left."
        elif len(self._names) > _MOST_TRACES:
            message = f"There is room for {_MOST_TRACES} plots. Untick a quantity on the left."
        else:
            message = ""
        self._stage.say(message)
        self.plots.show_logs(self.logs, [] if message else self._names)
        self.legend.show_entries(legend_of(self.logs, self._names))

    def _toggle_region(self) -> None:
        (from_s, to_s), (first_s, last_s) = self.plots.view_s, self.logs[0].span_s
        if from_s < last_s and to_s > first_s:
            from_s, to_s = max(from_s, first_s), min(to_s, last_s)
        third_s = (to_s - from_s) / 3
        self.plots.mark(None if self.plots.region_s else (from_s + third_s, to_s - third_s))

    def _region_changed(self) -> None:
        self.region.setChecked(self.plots.region_s is not None)
        if self.plots.region_s:
            self.tables.setCurrentWidget(self._boxes["Region"])
        self._measure_region()

    def _measure_region(self) -> None:
        """Its totals come at once; its means need every row in it."""
        self._statistics.cancel()
        self.figures.show_sheet(text_tables.statistics_sheet(self.logs[0], {}))
        if self.plots.region_s:
            self._totals.run(
                partial(region_of, self.logs[0], *self.plots.region_s), self._show_region, keep=True
            )
        else:
            self._totals.cancel()
            self._boxes["Region"].say(_NO_REGION)

    def _show_region(self, region: Region) -> None:
        log, names = self.logs[0], self._names
        text = text_tables.region_text(log, region)
        self._boxes["Region"].say("")
        self.region_text.setText(f"{text}.  Reading its rows...")

        def show(sheet: TextTable) -> None:
            self.region_text.setText(text)
            self.figures.show_sheet(sheet)

        if not self._totals.is_busy:
            self._statistics.run(
                lambda: text_tables.statistics_sheet(
                    log, statistics(log, region, names, self._statistics.is_wanted)
                ),
                show,
            )
