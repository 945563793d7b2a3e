/* Check a kernel's arguments against its signatures, and call the variant that they fit.
 *
 * This is `signatures.checker` in C, since in Python it takes as long as a small solve. A declared
 * type is bool, int or float; a Group (kind, members); or a Layout (dtype, ndim, is_writable).
 */
#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define NPY_TARGET_VERSION NPY_2_0_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>
#include <numpy/arrayscalars.h>

static int fits(PyObject *declared, PyObject *x);

static int fits_scalar(PyObject *type, PyObject *x) {
    if (type == (PyObject *)&PyBool_Type)
        return PyBool_Check(x) || PyArray_IsScalar(x, Bool);
    if (PyLong_Check(x) || PyArray_IsScalar(x, Integer))
        return 1;
    return type == (PyObject *)&PyFloat_Type && (PyFloat_Check(x) || PyArray_IsScalar(x, Floating));
}

static int fits_group(PyObject *members, PyObject *x) {
    if (!PyTuple_Check(x) || PyTuple_GET_SIZE(x) != PyTuple_GET_SIZE(members))
        return 0;
    for (Py_ssize_t at = 0; at < PyTuple_GET_SIZE(x); at++)
        if (!fits(PyTuple_GET_ITEM(members, at), PyTuple_GET_ITEM(x, at)))
            return 0;
    return 1;
}

static int fits_layout(PyObject *layout, PyObject *x) {
    PyArray_Descr *dtype = (PyArray_Descr *)PyTuple_GET_ITEM(layout, 0);
    PyArrayObject *array = (PyArrayObject *)x;
    return PyArray_Check(x)
        && PyArray_NDIM(array) == PyLong_AsLong(PyTuple_GET_ITEM(layout, 1))
        && PyArray_IS_C_CONTIGUOUS(array)
        && (PyArray_ISWRITEABLE(array) || PyTuple_GET_ITEM(layout, 2) == Py_False)
        && (PyArray_DESCR(array) == dtype || PyArray_EquivTypes(PyArray_DESCR(array), dtype));
}

static int fits(PyObject *declared, PyObject *x) {
    if (PyType_Check(declared))
        return fits_scalar(declared, x);
    if (PyTuple_GET_SIZE(declared) == 2)
        return fits_group(PyTuple_GET_ITEM(declared, 1), x);
    return fits_layout(declared, x);
}

/* `self` holds the arguments of `guarded`. */
static PyObject *call(PyObject *self, PyObject *arguments) {
    PyObject *variants = PyTuple_GET_ITEM(self, 0);
    for (Py_ssize_t at = 0; at < PyTuple_GET_SIZE(variants); at++) {
        PyObject *variant = PyTuple_GET_ITEM(variants, at);
        if (fits(PyTuple_GET_ITEM(variant, 0), arguments))
            return PyObject_Call(PyTuple_GET_ITEM(variant, 1), arguments, NULL);
    }
    return PyObject_Call(PyTuple_GET_ITEM(self, 1), arguments, NULL);
}

static PyMethodDef call_method = {"call", call, METH_VARARGS, NULL};

static PyObject *guarded(PyObject *module, PyObject *arguments) {
    PyObject *variants, *refuse;
    if (!PyArg_ParseTuple(arguments, "O!O", &PyTuple_Type, &variants, &refuse))
        return NULL;
    return PyCFunction_New(&call_method, arguments);
}

static PyMethodDef methods[] = {
    {"guarded", guarded, METH_VARARGS,
     "guarded(variants, refuse): a function that calls the first of the (signature, function) "
     "pairs that its arguments fit, or else `refuse`."},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_guard", NULL, -1, methods};

PyMODINIT_FUNC PyInit__guard(void) {
    import_array();
    return PyModule_Create(&definition);
}
