"""Graphs and pictures. Each rank writes its piece of a mesh, and the first rank draws from those files."""

import os

import dolfinx
import numpy as np
from experiment import COMM

if "__EGL_VENDOR_LIBRARY_DIRS" in os.environ:  # spares VTK a vain search for a screen
    os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")


def graph(path, curves, label, slopes=(), level=None):
    """`curves` maps names to (rows, column). `slopes` are (name of a curve, s, text) for guide lines N^-s."""
    if COMM.rank:
        return
    from matplotlib.figure import Figure

    figure = Figure((5.6, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.set(xscale="log", yscale="log" if level is None else "linear", xlabel="unknowns N", ylabel=label)
    lines = {name: np.array([(row["dofs"], row[column]) for row in rows]).T for name, (rows, column) in curves.items()}
    for index, (name, (dofs, values)) in enumerate(lines.items()):
        style = "ox"[index % 2] + ("--" if "uniform" in name else "-")
        axes.plot(dofs, values, style, markersize=5, fillstyle="none", linewidth=1, label=name)
    for name, slope, text in slopes:
        dofs, values = lines[name]
        ends = np.array([np.sqrt(dofs[0] * dofs[-1]), dofs[-1]])
        shift, across, up = (1.3, "left", "bottom") if "uniform" in name else (0.8, "right", "top")
        guide = shift * values[-1] * (ends / dofs[-1]) ** -slope
        axes.plot(ends, guide, ":", color="black", linewidth=1)
        axes.annotate(text, (np.sqrt(ends.prod()), np.sqrt(guide.prod())), ha=across, va=up)
    if level is not None:
        axes.axhline(level, color="black", linewidth=1, label="exact")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    figure.savefig(path, dpi=110)


def picture(path, field, colour=None, magnified=None):
    """The mesh of a P1 vector field: bare, coloured by its size under the title `colour`, or moved by a multiple."""
    mesh, source = field.function_space.mesh, path.parent / "fields" / f"{path.stem}.pvd"
    with dolfinx.io.VTKFile(mesh.comm, source, "w") as file:
        file.write_function(field)
    COMM.barrier()
    if COMM.rank:
        return
    import pyvista

    # DOLFINx writes Lagrange cells, and each piece with its ghosts.
    pieces = pyvista.read(source)[0]
    kind = pyvista.CellType.TRIANGLE if mesh.topology.dim == 2 else pyvista.CellType.TETRA
    cells = pieces.cell_connectivity.reshape(pieces.n_cells, -1)[pieces.cell_data["vtkGhostType"] == 0]
    grid = pyvista.UnstructuredGrid({kind: cells}, pieces.points)
    grid[field.name] = pieces[field.name]
    plotter = pyvista.Plotter(off_screen=True, window_size=(640, 640))
    style = {"show_edges": True, "edge_color": "#23303d", "lighting": mesh.topology.dim == 3, "ambient": 0.3}
    if magnified:
        surface = grid.clean(tolerance=1e-9).extract_surface(algorithm=None).compute_normals()
        outline = surface.extract_feature_edges(feature_edges=mesh.topology.dim == 3, manifold_edges=False)
        plotter.add_mesh(outline.translate((0, 0, 1e-4)), color="crimson", line_width=2)
        grid = grid.warp_by_vector(field.name, factor=magnified)
    if colour:
        bar = {"title": f"{colour}\n", "position_x": 0.2, "position_y": 0.02}
        plotter.add_mesh(grid, scalars=field.name, scalar_bar_args=bar, **style)
    else:
        plotter.add_mesh(grid, color="#e4edf5", **style)
    if mesh.topology.dim == 2:
        plotter.view_xy()
    else:
        plotter.view_vector((0.55, -0.45, 1), viewup=(0, 1, 0))
    plotter.camera.zoom(1.0 if colour or mesh.topology.dim == 3 else 1.25)
    plotter.screenshot(path)
    plotter.close()
