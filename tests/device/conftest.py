import warnings

import numpy as np
import pytest


@pytest.fixture
def second_gpu():
    from numba import cuda

    if len(cuda.gpus) < 2:
        pytest.skip("there is only one GPU")
    return cuda.gpus[1]


@pytest.fixture
def spillable(arrays):
    """Makes cuDF columns that the spill manager owns."""
    import cudf
    import pylibcudf as plc
    import rmm
    from cudf.core.buffer import spill_manager
    from numba import cuda

    def series(values):
        buffer = rmm.DeviceBuffer(size=values.nbytes, mr=rmm.mr.get_current_device_resource())
        cuda.as_cuda_array(buffer).copy_to_device(np.ascontiguousarray(values).view(np.uint8))
        kind = plc.DataType(plc.TypeId.FLOAT64)
        return cudf.Series.from_pylibcudf(plc.Column.from_rmm_buffer(buffer, kind, len(values), []))

    before = spill_manager.get_global_manager()
    spill_manager.set_global_manager(spill_manager.SpillManager())
    yield series
    with warnings.catch_warnings(action="ignore"):  # pytest still holds the test's columns
        spill_manager.set_global_manager(before)
