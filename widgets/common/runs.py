"""The window's view of the runs: which there are, which one is shown, and the requests sent to them."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from PySide6.QtCore import QObject, QTimer, Signal

from app.logs.follow import Follower, History
from app.logs.journal import journal_path
from app.runs.live.launch import Launch
from app.runs.preparing.starting_point import Job
from app.runs.resuming.recovery import Recovered, recover, snapshot
from app.runs.safety.all_off import SwitchedOff, switch_everything_off
from app.runs.watching import registry
from app.runs.watching.control import Glance, Request, ask
from app.runs.watching.overview import Tile, glance_at, look_at_runs
from app.runs.watching.queues import Queue, list_queues
from app.runs.watching.registry import Entry, Life
from controllers.sequence.execution.state import Status
from widgets.common.background import Background
from widgets.common.live_view import LiveView
from widgets.common.theme import Tone
from widgets.common.what_to_do import without_options

_FRAME_MS = 100
_LOOK_MS = 500


class Runs(QObject):
    # The list of runs; which one is shown; and more of its history.
    changed = Signal()
    shown_changed = Signal()
    advanced = Signal()
    first_look = Signal()
    ended = Signal(object)
    said = Signal(str, object)
    switching_off = Signal()
    starting = Signal()
    # A launch has passed its checks, and waits with its summary or its changes for an answer.
    checked = Signal(object, object)
    # A job was refused that the operator's word for a precharge would allow; and why.
    needs_precharge = Signal(object, str)
    # The operator would like to queue these sequences for this DUT.
    wants_queue = Signal(object, str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.tiles: list[Tile] = []
        self.queues: list[Queue] = []
        self.live_view = LiveView(self, self.complain)
        self.follower: Follower | None = None
        self.launch: Launch | None = None
        self._shown_id = ""
        self._looks_begun = self._looks_valid_from = 0
        self._is_looking = self._has_looked = False
        self._background = Background(self)
        self._timers = [QTimer(self, interval=_FRAME_MS), QTimer(self, interval=_LOOK_MS)]
        for timer, action in zip(self._timers, (self._catch_up, self.look), strict=True):
            timer.timeout.connect(action)
            timer.start()
        QTimer.singleShot(0, self, self.look)

    @property
    def history(self) -> History | None:
        return self.follower.history if self.follower else None

    @property
    def tile(self) -> Tile | None:
        return next((tile for tile in self.tiles if tile.entry.run_id == self._shown_id), None)

    @property
    def running(self) -> list[Tile]:
        return [tile for tile in self.tiles if tile.life is Life.RUNNING]

    @property
    def is_live(self) -> bool:
        """Whether the run that is shown can still be told things."""
        return self.tile in self.running and not (self.history and self.history.contents.end)

    @property
    def is_checking(self) -> bool:
        """Whether a start is under way, and the operator has not turned to another run meanwhile."""
        tile = self.tile
        return self.launch is not None and not (
            tile and self.is_live and tile.entry.log != self.launch.job.log
        )

    @property
    def glance(self) -> Glance | None:
        return glance_at(self.history.contents) if self.history else None

    def is_busy(self, bench_path: Path) -> bool:
        in_use = [tile.entry.bench_path for tile in self.running]
        in_use += [queue.bench_path for queue in self.queues if not queue.halted]
        return self.launch is not None or str(bench_path) in in_use

    def queue_of(self, bench_path: Path) -> Queue | None:
        own = [queue for queue in self.queues if queue.bench_path == str(bench_path) and queue.logs]
        return min(own, key=lambda queue: bool(queue.halted), default=None)

    def show(self, log: Path | None) -> None:
        if self.follower:
            self.follower.close()
        self.follower = Follower(log) if log else None
        self._shown_id = next(
            (tile.entry.run_id for tile in reversed(self.tiles) if log and tile.entry.log == str(log)), ""
        )
        self.shown_changed.emit()
        self.changed.emit()

    def show_bench(self, bench_path: Path) -> None:
        """Its run that is going on, or else its latest."""
        own = sorted(
            (tile for tile in self.tiles if tile.entry.bench_path == str(bench_path)),
            key=lambda tile: tile.life is Life.RUNNING,
        )
        if not (own and own[-1] is self.tile):
            self.show(Path(own[-1].entry.log) if own else None)

    def start(self, job: Job) -> None:
        if self.launch is None:
            self.starting.emit()
            self.live_view.stop()
            launch: Launch = Launch(
                job, (lambda changes: self.checked.emit(launch, changes)) if job.resume or job.asks else None
            )
            self.launch = launch
            self._background.run(launch.start, self._started, self._refused)
            self.changed.emit()

    def tell(self, request: Request, text: str = "", entry: Entry | None = None) -> None:
        """Tells the run that is shown, unless `entry` names another."""
        if entry := entry or (self.tile.entry if self.tile and self.is_live else None):
            self._background.run(
                partial(ask, entry, request, text), lambda _: None, self.complain, must_finish=True
            )

    def all_off(self, bench_path: Path) -> None:
        self.switching_off.emit()
        self.live_view.stop()
        if self.launch:
            self.launch.cancel()
        self._background.run(
            partial(switch_everything_off, bench_path), self._switched_off, self.complain, must_finish=True
        )
        self.said.emit("ALL OFF: switching everything off...", Tone.WAITING)

    def recover(self, log: Path) -> None:
        self.said.emit("Completing the log...", Tone.WAITING)
        self._background.run(partial(recover, log), self._recovered, self.complain, must_finish=True)

    def snapshot(self, out: Path) -> None:
        if self.follower:
            self.said.emit("Saving a snapshot...", Tone.WAITING)
            self._background.run(
                partial(snapshot, self.follower.log, out),
                lambda saved: self.said.emit(f"The snapshot is saved as {saved}", Tone.GOOD),
                self.complain,
                must_finish=True,
            )

    def dismiss(self, entry: Entry) -> None:
        registry.forget(entry.run_id)
        self._replace_tiles([tile for tile in self.tiles if tile.entry.run_id != entry.run_id])

    def complain(self, message: str) -> None:
        self.said.emit(message, Tone.BAD)

    def refuse_start(self, message: str, files: Iterable[Path] = ()) -> None:
        """The last run's PASS or COMPLETED must not stand for a test that never began.

        A message that begins with one of the chosen `files` needs no more than its name.
        """
        for path in files:
            if message.startswith(str(path)):
                message = path.name + message.removeprefix(str(path))
        if (tile := self.tile) and tile.status is Status.COMPLETED and not tile.may_be_on:
            self.show(None)
        self.complain(f"Not started. {message}")

    def look(self) -> None:
        if not self._is_looking:
            self._is_looking = True
            self._looks_begun += 1
            self._background.run(
                lambda: (look_at_runs(), list_queues()),
                partial(self._looked, self._looks_begun),
                self._could_not_look,
            )

    def close(self) -> None:
        for timer in self._timers:
            timer.stop()
        self.live_view.stop()
        if self.launch:
            self.launch.cancel()
        if self.follower:
            self.follower.close()

    def _replace_tiles(self, tiles: list[Tile]) -> None:
        """A look that is under way knows nothing of this yet."""
        self.tiles, self._looks_valid_from = tiles, self._looks_begun + 1
        self.changed.emit()

    def _could_not_look(self, message: str) -> None:
        self._is_looking = False
        self.complain(f"Runs cannot be listed. {message}")

    def _looked(self, number: int, found: tuple[list[Tile], list[Queue]]) -> None:
        self._is_looking = False
        if number < self._looks_valid_from:
            return
        # One that was to be continued and was not has its earlier process's entry again, which is no news.
        was_running = {(tile.entry.run_id, tile.entry.pid) for tile in self.running}
        before, (tiles, self.queues) = self.tile, found
        self.tiles = tiles
        for tile in tiles:
            if tile.life is not Life.RUNNING and (tile.entry.run_id, tile.entry.pid) in was_running:
                self.ended.emit(tile)
        self._follow_queue(before)
        if (viewed := self.live_view.of) and self.is_busy(viewed[0]):
            self.live_view.stop()
        shown, follower = self.tile, self.follower
        # Its log was saved elsewhere, or it was continued from outside this window.
        if (
            shown
            and follower
            and (
                shown.entry.log != str(follower.log)
                or (follower.is_finished and shown.glance and journal_path(follower.log).exists())
            )
        ):
            self.show(Path(shown.entry.log))
        if not self._has_looked:
            self._has_looked = True
            self.first_look.emit()
        self.changed.emit()

    def _follow_queue(self, shown: Tile | None) -> None:
        """The next run of a queue takes the place of the one before it, whose tile then goes."""
        if shown and self.tile is None and any(tile.entry.pid == shown.entry.pid for tile in self.tiles):
            self.show_bench(Path(shown.entry.bench_path))

    def _catch_up(self) -> None:
        if self.follower and self.follower.catch_up():
            self.advanced.emit()

    def _started(self, entry: Entry | None) -> None:
        launch, self.launch = self.launch, None
        if entry is None:
            self.changed.emit()
            return
        others = [tile for tile in self.tiles if tile.entry.run_id != entry.run_id]
        self._replace_tiles([*others, Tile(replace(entry, end=None), Life.RUNNING)])
        self.show(Path(entry.log))
        if launch and launch.is_cancelled:
            self.tell(Request.STOP)

    def _refused(self, message: str) -> None:
        launch, self.launch = self.launch, None
        assert launch is not None
        job, may_precharge, message = launch.job, "--precharge" in message, without_options(message)
        if job.resume:
            self.complain(f"Not continued. {message}")
        else:
            self.refuse_start(message, [Path(name) for name, _ in job.texts.values()])
        self.changed.emit()
        if may_precharge and not (job.precharge or job.manual or launch.is_cancelled):
            self.needs_precharge.emit(job, message)

    def _switched_off(self, done: SwitchedOff) -> None:
        if done.unconfirmed:
            self.complain("\n".join(done.unconfirmed))
            return
        count = len(done.stopped_runs)
        stopped = f"{count} run{'s' if count > 1 else ''} stopped; " if count else ""
        outputs = "every output is off, and confirmed" if done.confirmed else "there are no outputs"
        self.said.emit(f"ALL OFF: {stopped}{outputs}.", Tone.GOOD)

    def _recovered(self, recovered: Recovered) -> None:
        self.said.emit(f"The log is complete: {recovered.log}", Tone.GOOD)
        self.show(recovered.log)
