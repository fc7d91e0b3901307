"""The page about the outputs' ranges."""

from dataclasses import replace

import numpy as np

import distbab
from distbab.tracking.report.ranges_page import ranges_page


def test_bounds_are_rounded_outwards():
    found = distbab.ranges([(np.eye(1), np.zeros(1))], distbab.Property.box([0], [1]), track=False)
    page = ranges_page({}, replace(found, lower=np.array([-1.23456741]), upper=np.array([2.34567811])))
    assert "-1.234568<" in page and "2.345679<" in page
