"""What the tests of series and batches run in other processes."""

import threading

import psutil


def run_and_read(dss, command):
    """The voltage at far.1, the tap and the stored energy, after a command."""
    dss.Text.Command(command)
    dss.RegControls.First()
    dss.Circuit.SetActiveBus("far")
    stored = float(dss.Properties.Value("kWhStored")) if dss.Storages.First() else None
    return dss.Bus.puVmagAngle()[0], dss.RegControls.TapNumber(), stored


def square_or_die(number):
    if number < 0:
        psutil.Process().kill()
    return number**2


def wait_forever(dss):
    threading.Event().wait()
