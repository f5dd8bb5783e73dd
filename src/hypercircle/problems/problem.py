"""What the three equations share."""

import copy
import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from hypercircle.data.datum import Datum
from hypercircle.errors import InputError, position, require_type, suggest
from hypercircle.mesh.domain import Domain
from hypercircle.parallel import first_of
from hypercircle.problems.body import Body, Rim
from hypercircle.problems.conditions import Exact, Load
from hypercircle.problems.loading import Loading, sample
from hypercircle.problems.materials import Material
from hypercircle.problems.quantities import Quantity, adjoint_sources
from hypercircle.problems.selection import Selection, describe, pairs_of, with_selections
from hypercircle.problems.snapshot import snapshot
from hypercircle.problems.solvability import make_compatible, require_clear_outlets, require_supports
from hypercircle.problems.source import make_source


class Problem:
    """Find u with the given values and (sigma(u), grad v) = (f, v) + (F, grad v) + (g, v) on the boundary.

    Making one is collective, and raises `InputError` if it is ill-posed.
    Material keywords apply to all cells that `materials` leaves.
    """

    equation: ClassVar[str]
    is_vector: ClassVar[bool] = True
    is_symmetric: ClassVar[bool] = False
    material_keys: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        domain: Domain,
        *,
        materials: Any = None,
        f: Any = None,
        F: Any = None,
        loads: Sequence[Load] = (),
        boundary: Any = None,
        quantities: Sequence[Quantity] = (),
        exact: Exact | None = None,
        **material: Any,
    ) -> None:
        if not isinstance(domain, Domain):
            raise InputError("A problem needs a Domain. Use read_mesh(path), box(...) or Domain(dolfinx_mesh).")
        if not isinstance(quantities, list | tuple) or not all(isinstance(entry, Quantity) for entry in quantities):
            raise InputError('quantities must be a list such as [Mean("sag", on="tip", direction=(0, 1))].')
        if not isinstance(exact, Exact | None):
            raise InputError("Give the exact solution as Exact(u), or as Exact(u, p).")
        require_type(loads, list | tuple, "loads", "a list such as [Load(f=1, region=2)]")
        self.shape: tuple[int, ...] = (domain.dim,) if self.is_vector else ()
        quantities, boundary, loads, materials, material, f, F = snapshot(
            (quantities, boundary, loads, materials, material, f, F)
        )
        self.quantities = tuple(quantities)
        self._boundary, self._loads = pairs_of(boundary, "boundary"), [Load(f=f, F=F), *loads]
        self._regional = pairs_of(materials, "materials")
        self._default = {key: value for key, value in material.items() if value is not None}
        self.exact_u = None if exact is None else Datum(exact.u, self.shape, domain.dim, "The exact u")
        self.exact_p = None if exact is None or exact.p is None else Datum(exact.p, (), domain.dim, "The exact p")
        self._resolve(domain)

    def on(self, domain: Domain) -> Self:
        """The same problem on another mesh with the same groups. Collective."""
        require_type(domain, Domain, "The other mesh", "a Domain")
        if domain.dim != self.domain.dim:
            raise InputError(f"The problem is {self.domain.dim}D, and the mesh {domain.dim}D. Make a new problem.")
        moved = self.on_refined(domain)
        moved._resolve(domain)
        return moved

    def on_refined(self, domain: Domain) -> Self:
        """As `on`, for a mesh that inherited its labels from this one and so needs no new checks."""
        moved = copy.copy(self)
        moved.domain = domain
        for cached in ("body", "loadings"):
            vars(moved).pop(cached, None)
        return moved

    @cached_property
    def body(self) -> Body:
        rim = Rim(self.domain, self.shape[0] if self.shape else 1, self.source.values)
        return Body(
            self.domain, self.materials, self._material_of_label[self.domain.cell_labels], rim, self.is_symmetric
        )

    @cached_property
    def loadings(self) -> list[Loading]:
        """The problem's own loading, then each quantity's. Collective on first use."""
        loadings = [sample(self.body, source) for source in (self.source, *self._adjoint_sources.values())]
        for index, loading in enumerate(loadings):
            make_compatible(self.body, loading, is_adjoint=index > 0)
        return loadings

    @property
    def dofs(self) -> int:
        """The Crouzeix-Raviart unknowns of all ranks."""
        return self.domain.skeleton.facets.index_map.size_global * (self.shape[0] if self.shape else 1)

    @property
    def fingerprint(self) -> str:
        """Changes with the equation, the materials, the data or the quantities, but not with mesh or tolerances."""
        laws = [(material.parameters, material.softness, material.stiff) for material in self.materials]
        adjoints = [(name, source.fingerprint) for name, source in self._adjoint_sources.items()]
        # A mean's weight holds a measured area, whose last digits depend on the mesh.
        goals = [
            (type(q).__name__, q.name, str(q.on), str(q.region), str(q.direction), q.component) for q in self.quantities
        ]
        weights = [adjoint for adjoint, q in zip(adjoints, self.quantities, strict=True) if hasattr(q, "g")]
        facts = self.equation, laws, self._material_of_label.tolist(), self.source.fingerprint, goals, weights
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def _material(self, **keywords: Any) -> Material:
        raise NotImplementedError

    def _resolve(self, domain: Domain) -> None:
        domain.require_unmoved()
        selectors = [selector for selector, _ in self._boundary] + [quantity.on for quantity in self.quantities]
        self.domain = with_selections(domain, selectors)
        selection = Selection(self.domain)
        self._assign_materials(selection)
        self.source = make_source(selection, self.shape, self._loads, self._boundary)
        require_supports(self.body)
        if self.body.has_pressure:
            require_clear_outlets(self.body)
        self._adjoint_sources = adjoint_sources(self.quantities, self.body, selection)
        _ = self.loadings  # sampling is what finds data that are not finite or do not balance

    def _assign_materials(self, selection: Selection) -> None:
        entries = list(self._regional)
        claims = selection.partition([selector for selector, _ in entries], "region")
        rest = selection.all_cells.difference(*claims)
        if self._default or not entries:
            entries, claims = [*entries, (None, self._default)], [*claims, rest]
        elif rest:
            self._refuse_bare_cells(rest)
        self.materials: list[Material] = []
        self._material_of_label = np.zeros(max(selection.all_cells) + 1, dtype=np.int32)
        for (selector, keywords), labels in zip(entries, claims, strict=True):
            material = self._checked_material(selector, keywords)
            if labels:
                self._material_of_label[list(labels)] = len(self.materials)
                self.materials.append(material)

    def _checked_material(self, selector: Any, keywords: Any) -> Material:
        try:
            if not isinstance(keywords, Mapping):
                raise InputError(f"A material is a dictionary with the keys {', '.join(self.material_keys)}.")
            for key in keywords:
                if key not in self.material_keys:
                    hint = suggest(str(key), self.material_keys) or f" A material has: {', '.join(self.material_keys)}."
                    raise InputError(f'{type(self).__name__} has no keyword "{key}".{hint}')
            return self._material(**keywords)
        except InputError as error:
            where = "" if selector is None else f"The material of {describe(selector)}: "
            raise InputError(f"{where}{error}") from None

    def _refuse_bare_cells(self, labels: frozenset[int]) -> None:
        domain = self.domain
        bare = domain.skeleton.centroids[np.isin(domain.cell_labels, list(labels))]
        place = first_of(domain.comm, position(bare[0]) if len(bare) else None)
        names = ", ".join(str(group) for group in domain.regions if labels.intersection(group.labels))
        raise InputError(
            f"The cells {f'of {names} ' if names else ''}near {place} have no material. "
            "Give them one, or add a material without a region for all other cells."
        )


def require_problem(problem: Any) -> None:
    require_type(problem, Problem, "The first argument", "a problem, such as Poisson(domain, ...)")
