"""The corners at and near one point, and what the fits say of a suspect among them."""

import math
from functools import cached_property

import numpy as np

from hypercircle.mesh.curved import half_turns
from hypercircle.model.problem_data import Conducted, Term
from hypercircle.points.corner_limits import CornerLimit, common_limit
from hypercircle.points.extrapolation import TELLING_LEVELS, Extrapolation, NestedFits, exponent_of
from hypercircle.points.sampling import FieldSampler
from hypercircle.points.singularities import NEGLIGIBLE, Sectors
from hypercircle.runtime.parallel import anywhere, global_max

# A point lies on a corner within this share of the extent. The second is for a curved edge, whose points are typed
# with few digits.
ON_A_CORNER, ON_A_CURVED_EDGE = 1e-6, 1e-4
# Another corner is a part of the same edge if the cosine between that edge and the way there is above this.
ON_THE_SAME_EDGE = 0.95
# Below this exponent, a corner's terms fall too slowly for the fits to show how far they have yet to go.
SLOW_EXPONENT = 1.4
# The fits overlook a curve if the smallest ball's radius is more than so many of its radii.
MOST_CURVE_RADII = 1.5
# The loads spare a suspect if the stress near it varies by less than this share of its size, times 1 - lambda.
# By dimension, since a whole edge is costly to refine. Loads that are of no special kind leave it about 0.3.
SPARED = {2: 1e-3, 3: 0.02}
# In place of 1 - lambda: for a logarithm, and for a vertex, where the mesh's error on the edges never dies away.
LOGARITHM, VERTEX = 0.2, 0.5
NO_VARIATION = 1e-8  # of that size
# Where the stress is small, this share of the typical one stands for its size.
LEAST_SIZE = 0.01
# The ratio of differences that tells a singular mode from the next regular one lies between these.
DIVIDING_RATIOS = 0.75, 0.97
# At a vertex the ratio is trusted between these. The mesh's error in the smallest balls has a larger one.
VERTEX_RATIOS = 0.9, 1.6


class Spot:
    """The centre of these fits. Making one is collective, and so is the first use of its properties."""

    def __init__(self, fits: NestedFits) -> None:
        self.sampler, self.fits = fits.sampler, fits
        sampler, point = fits.sampler, fits.centre
        domain, comm = sampler.domain, sampler.domain.comm
        wanted = np.zeros(domain.topology.vertices.count, dtype=bool)
        wanted[domain.topology.vertices.of_cell[self.fits[0].cells]] = True
        sectors, false_kink = sampler.survey.sectors(wanted, near=point)
        self.false_kink = global_max(comm, np.array(false_kink)) * sampler.quantity.is_stress

        sectors = sectors[sectors.pieces == sampler.piece]
        distances = np.linalg.norm(sectors.places - point, axis=1)
        share = ON_A_CURVED_EDGE if domain.dim == 3 and domain.curved is not None else ON_A_CORNER
        is_here = distances <= share * domain.geometry.extent
        # They are few, and all ranks need them.
        own = sectors[is_here]
        self.sectors = Sectors.joined(comm.allreduce([own] if len(own) or comm.rank == 0 else []))
        is_slow = sectors.is_singular | sectors.is_directional | ~(sectors.exponents >= SLOW_EXPONENT)
        is_elsewhere = ~is_here & (distances < fits.smallest)
        if domain.dim == 3:
            along_edges = np.abs((sectors.places - point) @ self.sectors.frames[:, 2].T).max(axis=1, initial=0)
            is_elsewhere &= along_edges < ON_THE_SAME_EDGE * distances
        self._has_slow_corner_near = anywhere(comm, is_slow & is_elsewhere)

    @property
    def exponent(self) -> float:
        """The least that is known here, or NaN."""
        exponents = self.sectors.exponents[self.sectors.is_singular | self.sectors.is_suspect]
        return float(np.fmin.reduce(exponents, initial=math.nan))

    @property
    def is_singular(self) -> bool:
        """Whether the loads alone make the stress so."""
        return self.sampler.quantity.is_stress and bool(self.sectors.is_singular.any())

    @property
    def has_suspect(self) -> bool:
        return self.sampler.quantity.is_stress and bool(self.sectors.is_suspect.any())

    @cached_property
    def is_spared(self) -> bool:
        """Whether the fits show no trace of a suspect's singular mode."""
        levels = TELLING_LEVELS[:2] if math.isnan(self.exponent) else (0, 1)
        size = float(self.sampler.measure.size(self._of_v.sample(1)))
        negligible = float(spared_variations(np.array(self.exponent), np.array(size), self.sampler))
        # Balls that hold most of the body are much the same whatever is in them.
        if not self.fits.is_local(levels[-1]):
            negligible = NO_VARIATION * (size + self.sampler.typical)
        return max(map(self._of_v.difference, levels)) <= negligible

    @property
    def is_undecided(self) -> bool:
        return self.has_suspect and not self.is_spared

    @cached_property
    def divergence(self) -> float | None:
        """If the fits diverge as a suspect's mode makes them, the size of their differences."""
        ratios = self._of_v.steady_ratios()
        if ratios is None:
            return None
        lowest, highest = VERTEX_RATIOS if math.isnan(self.exponent) else (self._dividing_ratio, math.inf)
        is_diverging = lowest <= ratios.min() and ratios.max() <= highest
        return self._of_v.difference(TELLING_LEVELS[0]) if is_diverging else None

    @property
    def measured_exponent(self) -> float:
        """That of fits which diverge."""
        return exponent_of(np.array([self._of_v.ratio(TELLING_LEVELS[1])]))

    @cached_property
    def is_crowded(self) -> bool:
        """Whether the smallest ball holds a corner elsewhere, or a much smaller hole or notch than itself."""
        if not self.sampler.quantity.is_stress or not (self._has_slow_corner_near or self._holds_a_tight_curve()):
            return False
        return self._of_v.difference(0) > NEGLIGIBLE * LEAST_SIZE * self.sampler.typical

    @cached_property
    def may_kink(self) -> bool:
        """Whether the stress may have a term like r or r log r here that no polynomial holds.

        At a corner, any slope of the loads can cause one. A temperature that rises from a roller has a kink with its
        mirror image, and the mesh blunts that in the smallest ball.
        """
        if not (self.sampler.quantity.is_stress and len(self.sectors)):
            return False
        source, domain = self.sampler.problem.source, self.sampler.domain
        cells = self.fits[0].cells
        in_cells: list[Term | Conducted] = [*source.conducted, *(term for term in source.f if not term.datum.is_zero)]
        in_cells += [term for term in (*source.F, *source.strains) if term.datum.degree != 0]
        on_facets = [term for term in (*source.fluxes, *source.pressures) if term.datum.degree != 0]
        facet_labels = domain.facet_labels[cells][domain.topology.on_boundary[cells]]
        is_near = [term.labels.intersection(domain.cell_labels[cells].tolist()) for term in in_cells]
        is_near += [term.labels.intersection(facet_labels.tolist()) for term in on_facets]
        return anywhere(domain.comm, any(is_near))

    @cached_property
    def limit(self) -> CornerLimit | None:
        """The bounded field to which the stress tends, if the corners here say what it is."""
        sectors = self.sectors
        if not self.sampler.quantity.is_stress or not len(sectors) or not sectors.has_limit.all():
            return None
        if sectors.is_directional.any():
            fans = np.where(sectors.is_directional, np.abs(sectors.states[:, -1]), -1)
            return CornerLimit(self.sampler, sectors[fans.argmax(keepdims=True)])
        common = common_limit(sectors, NEGLIGIBLE * self.sampler.typical)
        return None if common is None else CornerLimit(self.sampler, common)

    @property
    def has_no_single_value(self) -> bool:
        """Whether that is certain, though there is no `limit` to say how the value depends on the direction."""
        if not self.sampler.quantity.is_stress:
            return self.exponent == 0
        if self.limit is not None or not len(self.sectors):
            return False
        return bool(self.sectors.has_limit.all() or self.sectors.is_directional.any())

    def _holds_a_tight_curve(self) -> bool:
        domain = self.sampler.domain
        if domain.curved is None:
            return False
        angles, chords = half_turns(domain.curved[np.isin(domain.curved.cells, self.fits[0].cells)], domain.geometry)
        curvatures = 2 * np.sin(angles) / chords
        return anywhere(domain.comm, curvatures * self.fits.smallest > MOST_CURVE_RADII)

    @cached_property
    def _of_v(self) -> Extrapolation:
        return Extrapolation(self.fits, lambda fit: fit.of(self.sampler.of_v))

    @property
    def _dividing_ratio(self) -> float:
        regular = self.sectors.regular_exponents[self.sectors.is_suspect & ~np.isnan(self.sectors.exponents)].min()
        return float(np.clip(2 ** ((1 - regular) / 2), *DIVIDING_RATIOS))


def spared_variations(exponents: np.ndarray, sizes: np.ndarray, sampler: FieldSampler) -> np.ndarray:
    """How little a stress of these sizes varies beside suspects that the loads spare. Collective."""
    strengths = np.select([np.isnan(exponents), exponents < 1], [VERTEX, 1 - exponents], LOGARITHM)
    return SPARED[sampler.domain.dim] * strengths * (sizes + LEAST_SIZE * sampler.typical)
