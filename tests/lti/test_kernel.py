import linecache
import traceback

import pytest

from rtctl.lti.kernel import KEPT_KERNELS, compile_functions


def test_a_traceback_shows_generated_source_however_much_is_compiled_later():
    (divide,) = compile_functions({"total": "1.0"}, {"divide(x)": ["total = total / x"]})
    before = len(linecache.cache)
    for i in range(300):
        compile_functions({}, {"constant()": [f"return {i}"]})
    assert len(linecache.cache) <= before + KEPT_KERNELS
    with pytest.raises(ZeroDivisionError) as error:
        divide(0)
    assert traceback.extract_tb(error.tb)[-1].line == "total = total / x"
