"""The base of the grids that the plugin puts between Flower's loops and the real one."""

from typing import Any, cast

from flwr.serverapp import Grid


class GridView:
    """Passes on to a Grid whatever it does not define."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def __getattr__(self, name: str) -> Any:
        return getattr(self._grid, name)

    def as_grid(self) -> Grid:
        """Return self. It is no subclass, since Grid's abstract methods vary with the release."""
        return cast(Grid, self)


def real_grid(grid: Grid | GridView) -> Grid:
    """Return the grid under any views, such as the one that a custom `start` is given."""
    while isinstance(grid, GridView):
        grid = grid._grid
    return grid
