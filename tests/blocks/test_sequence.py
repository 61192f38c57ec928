import dask
import dask.array as da
import numpy as np

from xstpca.blocks.sequence import in_sequence


def test_values_are_kept_and_blocks_are_read_in_order():
    read = []

    def note(block, block_id=None):
        read.append(block_id[1])
        return block

    values = np.arange(600.0).reshape(2, 300)
    source = da.from_array(values, chunks=(2, 2)).map_blocks(note, meta=values[:0, :0])
    smooth = source.map_overlap(lambda block: block, depth={1: 1}, boundary="none")
    first, second = dask.compute(*in_sequence([smooth, (2 * smooth).T], [1, 0]), scheduler="sync")
    np.testing.assert_array_equal(first, values)
    np.testing.assert_array_equal(second, 2 * values.T)
    assert len(read) == 150
    assert np.abs(np.array(read) - np.arange(150)).max() <= 3
