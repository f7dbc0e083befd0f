import ctypes
import os

from coarse_spark.process import stdout_reserved


def test_what_c_prints_during_a_job_stays_off_standard_output(capfd):
    with stdout_reserved():
        ctypes.CDLL(None).printf(b"from C")
    os.write(1, b"results")
    assert capfd.readouterr() == ("results", "")
