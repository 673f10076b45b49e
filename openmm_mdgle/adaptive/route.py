"""The way from a source to a target along one CV."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core import periodic
from ..core.results import Labelled
from ..core.units import Array
from ..kinetics.regions import Region, RegionLike, overlapping_regions

N_SPACINGS = 10
"""The first windows cut the way between the regions, or half a circle, into so many parts."""
INSIDE = 0.1
"""As a share of the gap between the regions: how far into each the first windows go."""
SOURCE, TARGET, ROLES = 0, 1, ("source", "target")


class Route(NamedTuple):
    """The two regions, and a point in each at which the windows of its side begin."""

    regions: tuple[Region, Region]
    anchors: tuple[float, float]
    period: float | None

    @classmethod
    def between(cls, source: RegionLike, target: RegionLike, cv: Labelled) -> Route:
        """Of regions as the user gave them, on the one CV of `cv`."""
        if callable(source) or callable(target):
            raise TypeError(
                "Windows are placed by the ends of the regions, so give each as (low, high), with "
                "None for an open end."
            )
        regions, (period,) = (Region(source, cv), Region(target, cv)), cv.periods
        ends = np.array([region.interval(0) for region in regions])
        if any(
            x.contains(own[:, None]).any()
            for x, own in zip(regions, ends[::-1].clip(-1e300, 1e300))
        ):
            raise overlapping_regions()
        if period:
            anchors = ends[:, 0] + (ends[:, 1] - ends[:, 0]) % period / 2
        else:
            lower = int(ends[:, 0].argmin())
            edges = np.array([ends[lower, 1], ends[1 - lower, 0]])
            depths = np.minimum(
                INSIDE * np.ptp(edges), np.ptp(ends[[lower, 1 - lower]], axis=1) / 2
            )
            anchors = (edges + [-1, 1] * depths)[[lower, 1 - lower]]
        return cls(regions, (float(anchors[0]), float(anchors[1])), period)

    @property
    def spacing(self) -> float:
        """Of the first windows. It is positive if the target lies above the source."""
        way = self.period / 2 if self.period else self.anchors[TARGET] - self.anchors[SOURCE]
        return way / N_SPACINGS

    def centers(self) -> Array:
        """Of the first windows. Those of an angle go all the way round."""
        count = 2 * N_SPACINGS if self.period else N_SPACINGS + 1
        return self.shortest(self.anchors[SOURCE] + self.spacing * np.arange(count))

    def shortest(self, offsets: Any) -> Array:
        """Taken the short way round an angle."""
        return periodic.shortest(np.asarray(offsets)[..., None], [self.period])[..., 0]

    def seen_from(self, side: int, values: Any) -> Array:
        """On the line along which a side's runs spread. A circle is cut in the other region."""
        return (
            (values - self.anchors[1 - side]) % self.period if self.period else np.asarray(values)
        )
