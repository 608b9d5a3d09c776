"""Each cell's state of charge: its rest voltage at the start, and the charge counted since."""

from collections.abc import Sequence

from instruments.pack import Pack


class SocEstimate:
    def __init__(self, pack: Pack, origins: list[float]) -> None:
        """`origins` is kept up to date: each cell's SOC if no charge had passed the pack's terminals."""
        self._origins = origins
        self._strings = pack.strings
        is_each_known = len(pack.capacities_ah) == len(origins)
        self._capacities_ah = pack.capacities_ah if is_each_known else (pack.position_ah,) * len(origins)
        self._mean_per_ah = sum(1 / each for each in self._capacities_ah) / (len(origins) * pack.strings)

    def each(self, net_ah: float) -> list[float]:
        string_ah = net_ah / self._strings
        return [
            0.0 if (soc := origin + string_ah / capacity_ah) < 0 else 1.0 if soc > 1 else soc
            for origin, capacity_ah in zip(self._origins, self._capacities_ah, strict=True)
        ]

    def mean(self, net_ah: float) -> float:
        """Charge past full or empty does not count: the estimate starts again from there."""
        origins = self._origins
        soc = sum(origins) / len(origins) + net_ah * self._mean_per_ah
        if surplus := soc - min(1.0, max(0.0, soc)):
            origins[:] = [origin - surplus for origin in origins]
        return soc - surplus

    def add(self, moved_ah: Sequence[float]) -> None:
        """What a board has moved into each cell."""
        for index, each in enumerate(moved_ah):
            self._origins[index] += each / self._capacities_ah[index]

    def take_up(self, socs: Sequence[float], net_ah: float) -> None:
        """Goes on from the estimates that were logged with this count."""
        self._origins[:] = [
            soc - net_ah / self._strings / capacity_ah
            for soc, capacity_ah in zip(socs, self._capacities_ah, strict=True)
        ]
