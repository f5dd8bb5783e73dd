"""hypercircle audit CASE RESULT [--field NAME] [--step N] [--displaced] [--rtol SHARE] [-o DIR] [--no-report]"""

import warnings
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hypercircle.adapt.loop import solve
from hypercircle.adapt.settings import Settings
from hypercircle.auditing.displaced import Reading, likelier_reading, reading_of
from hypercircle.auditing.enclosure import Audit, Comparison, enclose
from hypercircle.auditing.groups import with_groups_of
from hypercircle.auditing.request import Request
from hypercircle.auditing.result_files import ResultFile, read_result
from hypercircle.case.case import Case, parse_case, with_heat_cases
from hypercircle.case.problem import build_domain, build_problem, solve_keywords
from hypercircle.case.text import read_text
from hypercircle.cli.terminal import Terminal, one_line
from hypercircle.discretisation.problem import Problem
from hypercircle.estimator.certificate import Certificate
from hypercircle.mesh.domain import Domain
from hypercircle.mesh.hashing import mesh_hash
from hypercircle.mesh.readers.reading import GEOMETRIES
from hypercircle.points.stages import findings_of
from hypercircle.report import audit as words
from hypercircle.results.directory import claim, set_aside
from hypercircle.results.fields import write_fields
from hypercircle.results.rounding import format_interval
from hypercircle.results.storage import saving
from hypercircle.results.summary import read_summary, versions, write_summary
from hypercircle.results.verdict import ESTIMATES
from hypercircle.runtime.errors import HypercircleWarning, InputError
from hypercircle.runtime.parallel import on_root, together

EXIT_CODES = {"converged": 0, "limit": 3}


def execute(options: Namespace, terminal: Terminal) -> int:
    comm = MPI.COMM_WORLD
    case = on_root(comm, lambda: _read_case(options.case))
    keywords = solve_keywords(case)
    limits = {key: keywords.get(key) for key in ("max_dofs", "max_steps", "solver")} | {"rtol": options.rtol}
    Settings(**keywords), Settings(rtol=options.rtol)  # refuse a bad option before any time goes into the mesh
    directory = options.output or case.path.parent / "audit-results"

    terminal.progress("reading the result")
    result = read_result(options.result, Request(case.tables["equation"] != "poisson", options.field, options.step))
    model = build_domain(case, comm) if case.tables["mesh"] else None
    reading = _reading(case, model, result, options.displaced)
    problem, given = reading.problem, reading.given
    source = {
        "file": str(options.result),
        "field": result.field,
        "step": result.step and asdict(result.step),
        "displaced": reading.is_displaced,
        "degree": given.order,
        "cells": given.space.element_count if given.space else problem.domain.topology.cells.index_map.size_global,
    }
    terminal.say(f"Auditing {one_line(words.subject(source))}: degree {given.order} on {source['cells']:,} cells")

    def show_step(audit: Audit) -> None:
        step = audit.reference.history[-1]
        terminal.say(f"  on {step['cells']:,} cells of ours, its error is in {format_interval(*audit.error)}")
        for warning in step["warnings"]:
            terminal.warn(warning)

    with ExitStack() as stack:
        with together(comm):
            if comm.rank == 0:
                stack.enter_context(claim(directory))
        audit = enclose(problem, given, show_step, **limits)
        about = {
            "equation": problem.equation,
            "dim": problem.domain.dim,
            "ranks": comm.size,
            "versions": versions(),
            "mesh_hash": mesh_hash(problem.domain),
            "case": case.text,
            "audit": _entries(audit) | source | {"part": _real_part(case, model, audit, terminal)},
        }
        _save(directory, audit, about)
        if not options.no_report:
            terminal.progress("drawing the report")
            on_root(comm, lambda: words.write_audit_report(directory))
    _print_verdict(terminal, on_root(comm, lambda: read_summary(directory)))
    is_in_doubt = options.displaced is None and _may_be_displaced(case, result) and not reading.is_displaced
    if is_in_doubt and {"model", "residual"} & set(audit.findings):
        terminal.say("If the file has its points at x + u, as Elmer writes them, add --displaced.")
    terminal.say(f"The results are in {directory}")
    return EXIT_CODES[audit.status]


def _read_case(path: Path) -> Case:
    """It may have no [mesh], since the result brings one."""
    return with_heat_cases(parse_case(read_text(path), path, needs_mesh=False))


def _reading(case: Case, model: Domain | None, result: ResultFile, is_displaced: bool | None) -> Reading:
    def build(domain: Domain) -> Problem:
        return build_problem(case, domain if model is None else with_groups_of(domain, model, str(result.path)))

    if is_displaced and case.tables["equation"] != "elasticity":
        raise InputError("Only a solid's displacement moves the points of a result. Leave out --displaced.")
    if is_displaced is None and _may_be_displaced(case, result):
        return likelier_reading(result, build, model)
    return reading_of(result, build, bool(is_displaced))


def _may_be_displaced(case: Case, result: ResultFile) -> bool:
    """CalculiX never moves its points."""
    return case.tables["equation"] == "elasticity" and result.path.suffix.lower() != ".frd"


def _entries(audit: Audit) -> dict[str, Any]:
    return {
        **audit.error._asdict(),
        **{key: getattr(audit, key) for key in ("norm", "guaranteed", "rounding", "scale", "value_miss", "findings")},
        "quantities": _compared(audit, audit.reference.certificate),
    }


def _compared(audit: Audit, certificate: Certificate) -> dict[str, Any]:
    """The audited values beside this certificate's intervals."""
    entries, findings = {}, findings_of(certificate)
    for name, exact in certificate.quantities.items():
        value = audit.quantities[name].value
        least, most = Comparison(value, exact).error or (None, None)
        entries[name] = {"value": value, **exact._asdict(), "estimated": certificate.estimated[name]}
        entries[name] |= {"least": least, "most": most, "guaranteed": certificate.guarantees(name)}
        if name in findings:
            entries[name] |= {key: entry for key, entry in findings[name].entries.items() if key != "value"}
    return entries


def _real_part(case: Case, model: Domain | None, audit: Audit, terminal: Terminal) -> dict[str, Any] | None:
    """The quantities on the case's geometry, if it has one, solved for as `hypercircle solve` would."""
    is_geometry = Path(case.tables["mesh"].get("file", "")).suffix.lower() in GEOMETRIES
    if model is None or not (is_geometry and case.tables["mesh"].get("curved", True) and audit.quantities):
        return None
    terminal.say("Solving on the real part, for its quantities")
    result = solve(build_problem(case, model), on_stage=terminal.progress, **solve_keywords(case))
    quantities = _compared(audit, result.certificate)
    return {"status": result.status, "guaranteed": result.guaranteed, "quantities": quantities}


def _save(directory: Path, audit: Audit, about: dict[str, Any]) -> None:
    reference, comm = audit.reference, audit.reference.problem.domain.comm
    if moved_to := on_root(comm, lambda: set_aside(directory)):
        warnings.warn(f"The earlier results were moved to {moved_to}.", HypercircleWarning, stacklevel=2)
    with saving("fields", directory):
        write_fields(
            replace(reference, certificate=replace(reference.certificate, indicators=audit.on_reference)), directory
        )
    on_root(comm, lambda: write_summary(directory, about, audit.status, reference.history))


def _print_verdict(terminal: Terminal, summary: dict[str, Any]) -> None:
    audit = summary["audit"]
    terminal.say(f"\n{words.OUTCOMES[summary['status']]}\n{words.heading(audit)}:\n  {words.error_in_words(audit)}")
    covered, estimates = words.quantity_tables(summary)
    terminal.table([["", *row] for row in covered])
    if estimates:
        terminal.say(f"{ESTIMATES}:")
        terminal.table([["", *row] for row in estimates])
    for text in (*audit["findings"].values(), *words.remarks(audit)):
        terminal.say(text)
