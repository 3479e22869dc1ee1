"""Tables in a published format. Each file knows one format's signature, and says what its columns mean."""

from lpl_lightning.readers.tables.exports import camtrap_dp, ecotaxa, ranks, timelapse
from lpl_lightning.readers.tables.exports.base import Place
from lpl_lightning.readers.tables.grid import Grid


def interpreted(grid: Grid, place: Place) -> Grid:
    """Return the grid as its format means it, or as it is if it has no format's signature."""
    if grid.export is not None:
        return grid
    if camtrap_dp.is_lone_media_table(grid):
        return camtrap_dp.without_observations(grid)
    if ecotaxa.recognises(grid):
        return ecotaxa.interpreted(grid, place)
    if archive := ranks.darwin_core_archive(grid, place):
        return archive
    if timelapse.recognises(grid):
        grid = timelapse.interpreted(grid, place)
    return ranks.interpreted(grid, place) if ranks.recognises(grid) else grid
