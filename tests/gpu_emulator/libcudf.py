"""Arrow stands in for the few kernels of libcudf that the library needs, on emulated memory.

cuDF's Python runs as it is, down to these calls of pylibcudf.
"""

import ctypes as ct
import gc

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pylibcudf as plc
import rmm
from numba import cuda

from . import arrays


def _fetched(span):
    if span is None or not span.size:
        return None
    face = {"shape": (span.size,), "typestr": "|u1", "data": (span.ptr, False), "version": 3}
    return pa.py_buffer(cuda.from_cuda_array_interface(face, owner=span).copy_to_host())


def to_arrow(column, metadata=None, stream=None):
    name, mask, children = column.type().id().name, _fetched(column.null_mask()), None
    if name == "STRING":
        offsets = column.child(0).data() if column.num_children() else None
        kind = pa.string()
        buffers = [_fetched(offsets) or pa.py_buffer(bytes(4)), _fetched(column.data())]
    elif name == "LIST":
        children, buffers = [to_arrow(column.child(1))], [_fetched(column.child(0).data())]
        kind = pa.list_(children[0].type)
    elif name == "STRUCT":
        children, buffers = list(map(to_arrow, column.children())), []
        names = [child.name for child in metadata.children_meta] if metadata else "0123456789"
        kind = pa.struct(zip(names, (child.type for child in children)))
    elif name.startswith("DECIMAL"):
        digits = {"DECIMAL32": 9, "DECIMAL64": 18, "DECIMAL128": 38}[name]
        kind = getattr(pa, name.lower())(digits, -column.type().scale())
        buffers = [_fetched(column.data())]
    else:
        kind = pa.uint8() if name == "BOOL8" else column.type().to_arrow()
        buffers = [_fetched(column.data())]
    buffers = [mask, *(buffer or pa.py_buffer(b"") for buffer in buffers)]
    array = pa.Array.from_buffers(kind, column.size(), buffers, -1, column.offset(), children)
    return array.cast(pa.bool_()) if name == "BOOL8" else array


def from_arrow(array, dtype=None, stream=None, mr=None):
    current = rmm.mr.get_current_device_resource()
    rmm.mr.set_current_device_resource(mr or current)
    try:
        return arrays._arrow_column(array.combine_chunks() if hasattr(array, "chunks") else array)
    finally:
        rmm.mr.set_current_device_resource(current)


def from_array(values, stream=None):
    return arrays.column(arrays.to_host(values))


def encode(table, stream=None, mr=None):
    """The distinct values are sorted, with null last."""
    (values,) = map(to_arrow, table.columns())
    if pa.types.is_struct(values.type):  # which Arrow cannot hash
        rows = [row and tuple(row.values()) for row in values.to_pylist()]
        distinct = sorted(set(rows), key=lambda row: (row is None, row))
        keys, codes = pa.array(distinct, values.type), pa.array(map(distinct.index, rows), "int32")
    else:
        keys = pc.unique(values).sort()
        codes = pc.index_in(values, keys)
    return plc.Table([from_arrow(keys, mr=mr)]), from_arrow(codes, mr=mr)


def gather(table, places, policy, stream=None, mr=None):
    if places.null_count():
        raise ValueError("gather_map contains nulls")
    at, n_rows = to_arrow(places).to_numpy().astype(np.int64), table.num_rows()
    is_outside = (at < -n_rows) | (at >= n_rows)
    assert policy == plc.copying.OutOfBoundsPolicy.NULLIFY or not is_outside.any()
    at = pa.array(at % max(n_rows, 1), mask=is_outside)
    return plc.Table([from_arrow(to_arrow(column).take(at), mr=mr) for column in table.columns()])


def cast(column, kind, stream=None, mr=None):
    return from_arrow(to_arrow(column).cast(kind.to_arrow()), mr=mr)


def copy_ptr_to_host(pointer, target, stream=None):
    face = {"shape": (len(target),), "typestr": "|u1", "data": (pointer, False), "version": 3}
    target[:] = cuda.from_cuda_array_interface(face).copy_to_host()


def to_device(values, stream=None):
    buffer = rmm.DeviceBuffer(size=len(values), mr=rmm.mr.get_current_device_resource())
    cuda.as_cuda_array(buffer).copy_to_device(np.frombuffer(values, np.uint8).copy())
    return buffer


def _replace_method(kind, name, method):
    """Cython's classes refuse `setattr`."""
    gc.get_referents(kind.__dict__)[0][name] = method
    ct.pythonapi.PyType_Modified(ct.py_object(kind))


def install():
    plc.transform.encode, plc.copying.gather, plc.unary.cast = encode, gather, cast
    _replace_method(plc.Column, "to_arrow", to_arrow)
    _replace_method(plc.Column, "from_arrow", staticmethod(from_arrow))
    _replace_method(plc.Column, "from_array", staticmethod(from_array))
    # With these two, cuDF's buffers spill and come back.
    rmm.pylibrmm.device_buffer.copy_ptr_to_host = copy_ptr_to_host
    _replace_method(rmm.DeviceBuffer, "to_device", staticmethod(to_device))
