"""The listing of a tile's cells, compiled. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled


@compiled()
def list_by_place(is_wanted: np.ndarray, regimes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The flat index of the wanted cells (time, species, place), and then the fields of `Cells`."""
    n_steps, n_species, n_places = is_wanted.shape
    counts = np.zeros(n_places + 1, np.uint32)
    for step in range(n_steps):
        for species in range(n_species):
            for place in range(n_places):
                counts[place + 1] += is_wanted[step, species, place]
    starts = np.cumsum(counts).astype(np.uint32)
    index = np.empty(starts[-1], np.int64)
    cell_species = np.empty(starts[-1], np.uint32)
    cell_steps = np.empty(starts[-1], np.uint32)
    cell_regimes = np.empty(starts[-1], np.uint8)
    next_cell = starts.copy()
    for species in range(n_species):
        for step in range(n_steps):
            for place in range(n_places):
                if is_wanted[step, species, place]:
                    cell = next_cell[place]
                    next_cell[place] += 1
                    index[cell] = (step * n_species + species) * n_places + place
                    cell_species[cell] = species
                    cell_steps[cell] = step
                    cell_regimes[cell] = regimes[step, species, place]
    return index, starts, cell_species, cell_steps, cell_regimes
