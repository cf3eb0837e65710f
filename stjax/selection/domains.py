"""When a model starts from a mesh or a graph, and with which components."""

from typing import Any, NamedTuple

from stjax.data.readings import Data
from stjax.data.unplaced import UNPLACED
from stjax.models.component import Component
from stjax.models.separable import Separable
from stjax.selection.moves import Layout
from stjax.space.areal import BYM2, Leroux
from stjax.space.graph import Graph
from stjax.space.mesh import Mesh
from stjax.space.spde import SPDE
from stjax.time.simple import Independent, Static
from stjax.time.varma import AR

_MOST_PLACES, _MOST_POINTS, _MOST_UNKNOWNS = 300, 1000, 60_000
"""Beyond the first two, pseudo-readings make a dense covariance slow. The last bounds a mesh's
nodes over all times."""


class Start(NamedTuple):
    """The first components, and why."""

    parts: dict[str, Component]
    reason: str


class Domains(NamedTuple):
    """The `mesh` and the `graph` that the user gave, if any. A mesh may be only its cutoff."""

    mesh: Any = None
    graph: Any = None

    def start(self, data: Data, layout: Layout, gaussian: bool) -> Start | None:
        """`None` where a kernel of distance is the better start."""
        if self.mesh is not None and self.graph is not None:
            raise ValueError("give mesh= for a continuous field or graph= for districts, not both")
        if self.mesh is None and (self.graph is not None or data.shapes):
            return _on_graph(self.graph, data, layout)
        if data.coord_names == UNPLACED:
            raise ValueError("the data have no coordinates, so give their neighbours as graph=")
        many = layout.stations > _MOST_PLACES and (
            not layout.scattered or layout.readings > _MOST_POINTS
        )
        if self.mesh is not None or (many and not gaussian and layout.axes == 2):
            return _on_mesh(self.mesh, data, layout)
        return None


NO_DOMAINS = Domains()


def _on_graph(given: Any, data: Data, layout: Layout) -> Start:
    graph = Graph.of(data) if given is None else given if isinstance(given, Graph) else Graph(given)
    static = Separable(BYM2(graph), Static())
    if layout.times < 2:
        return Start({"field": static}, f"Start: a BYM2 field on {graph}.")
    memory = layout.times >= 5 and data.index.time.step is not None
    parts: dict[str, Component] = {
        "field": Separable(Leroux(graph), AR(1) if memory else Independent()),
        "station": static,
    }
    return Start(parts, f"Start: a static BYM2 field and a changing Leroux one, on {graph}.")


def _on_mesh(given: Any, data: Data, layout: Layout) -> Start:
    mesh = given if isinstance(given, Mesh) else Mesh.around(data, given)
    static = Separable(SPDE(mesh), Static())
    # A field for each time needs enough readings at each to be told from noise.
    if not 1 < layout.times <= min(_MOST_UNKNOWNS / len(mesh.nodes), layout.readings / 20):
        return Start({"field": static}, f"Start: a static field on {mesh}.")
    parts: dict[str, Component] = {"field": Separable(SPDE(mesh), Independent()), "station": static}
    return Start(parts, f"Start: a static field and one that is new at each time, on {mesh}.")
