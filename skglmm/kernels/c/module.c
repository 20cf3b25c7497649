/* Hands NumPy's buffers to a kernel, without the GIL. The Python callers answer for the shapes. */
#include <Python.h>
#include <ctype.h>

#include "arrays.h"

#define MAX_ARGUMENTS 16

/* Arguments: d for floats and i for integers, in capitals if written to, then n for numbers. */
typedef struct {
    PyMethodDef method;
    Kernel *kernel;
    const char *signature;
} Entry;

static int read_array(PyObject *object, char kind, Py_buffer *view, Array *array)
{
    if (PyObject_GetBuffer(object, view, isupper(kind) ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) return -1;
    int axes = view->ndim, is_valid = axes >= 1 && axes <= 3 && view->itemsize == 8 &&
                                      strchr(tolower(kind) == 'i' ? "lq" : "d", view->format[0]);
    if (!is_valid || (view->shape[axes - 1] > 1 && view->len && view->strides[axes - 1] != 8)) {
        PyBuffer_Release(view);
        PyErr_SetString(PyExc_TypeError, "a kernel needs 64-bit arrays with a contiguous last axis");
        return -1;
    }
    *array = (Array){view->buf, {1, 1, 1}, {0, 0}};
    for (int axis = 0; axis < axes; axis++) {
        array->shape[3 - axes + axis] = view->shape[axis];
        if (axis < axes - 1) array->stride[3 - axes + axis] = view->strides[axis] / 8;
    }
    return 0;
}

static PyObject *call(PyObject *capsule, PyObject *const *arguments, Py_ssize_t count)
{
    const Entry *entry = PyCapsule_GetPointer(capsule, NULL);
    if ((size_t)count != strlen(entry->signature))
        return PyErr_Format(PyExc_TypeError, "wrong number of arguments: %zd", count);
    Py_buffer views[MAX_ARGUMENTS];
    Array arrays[MAX_ARGUMENTS] = {{0}};
    double numbers[MAX_ARGUMENTS], result = 0;
    int n_views = 0, n_numbers = 0;
    for (Py_ssize_t i = 0; i < count && !PyErr_Occurred(); i++) {
        if (entry->signature[i] == 'n')
            numbers[n_numbers++] = PyFloat_AsDouble(arguments[i]);
        else if (arguments[i] != Py_None)
            n_views += !read_array(arguments[i], entry->signature[i], views + n_views, arrays + i);
    }
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        result = entry->kernel(arrays, numbers);
        Py_END_ALLOW_THREADS
    }
    while (n_views) PyBuffer_Release(views + --n_views);
    if (result == OUT_OF_MEMORY) return PyErr_NoMemory();
    return PyErr_Occurred() ? NULL : PyFloat_FromDouble(result);
}

#define ENTRY(name, signature) \
    {{#name, (PyCFunction)(void (*)(void))call, METH_FASTCALL, NULL}, name, signature}

static Entry entries[] = {
    ENTRY(cross, "dddiDn"),
    ENTRY(quadratic, "dddiDnn"),
    ENTRY(gram, "ddD"),
    ENTRY(multiply, "diidD"),
    ENTRY(whiten, "dDD"),
    ENTRY(invert_blocks, "iDD"),
    ENTRY(multiply_blocks, "iddD"),
    ENTRY(subtract_pairs, "diiiDn"),
    ENTRY(solve_pairs, "diiidD"),
    ENTRY(order_by, "iII"),
    ENTRY(link_up, "iiI"),
    ENTRY(row_terms, "dddDnnn"),
    ENTRY(laplace, "dddddiddDDDDnnnn"),
    ENTRY(integrate, "ddddiddDDDDnnn"),
    ENTRY(add_leaves, "diiiiddD"),
    ENTRY(log_gamma_terms, "dD"),
    ENTRY(recur, "dDn"),
    ENTRY(gather_precision, "ddD"),
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "compiled", .m_size = -1};

PyMODINIT_FUNC PyInit_compiled(void)
{
    PyObject *module = PyModule_Create(&definition);
    for (size_t i = 0; module && i < sizeof entries / sizeof *entries; i++) {
        PyObject *capsule = PyCapsule_New(entries + i, NULL, NULL);
        PyObject *function = capsule ? PyCFunction_New(&entries[i].method, capsule) : NULL;
        if (PyModule_AddObjectRef(module, entries[i].method.ml_name, function)) Py_CLEAR(module);
        Py_XDECREF(capsule);
        Py_XDECREF(function);
    }
    return module;
}
