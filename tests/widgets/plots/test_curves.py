"""A curve is seen wherever its data is, and nowhere else."""

import numpy as np
import pytest
from PySide6.QtCore import QPoint, QPointF
from PySide6.QtGui import QColor, QImage, QPainter

from app.logs.pyramid import Pyramid
from widgets.plots.linked import LinkedPlots


def volts(times_s):
    return 3.6 + 0.5 * np.sin(times_s / 3000) + 0.1 * (times_s > 9000)


def drawn(qtbot, times_s, channels, ratio, gaps_s=()):
    """How red each pixel is, and where a time's point of the curve belongs."""
    pyramid, plots = Pyramid(channels), LinkedPlots()
    values = volts(times_s) + np.random.default_rng(len(times_s)).normal(0, 0.0005, len(times_s))
    pyramid.extend(np.repeat(values[:, None], channels, axis=1))
    qtbot.addWidget(plots)
    plots.set_traces({"cell_voltage": pyramid}, {})
    panel = plots.panels["cell_voltage"]
    panel.curves.colours = [QColor("#ff0000")] * channels
    plots.resize(800, 300)
    plots.show()
    plots.set_times(times_s, [], gaps_s)
    qtbot.wait(20)
    image = QImage(plots.size() * ratio, QImage.Format.Format_RGB32)
    image.setDevicePixelRatio(ratio)
    with QPainter(image) as painter:
        plots.viewport().render(painter, QPoint())
    pixels = np.frombuffer(image.bits(), np.uint8).reshape(image.height(), -1, 4).astype(float)
    ink = (pixels[..., 2] - pixels[..., 1]).clip(0) / 255

    def place(time_s):
        point = panel.plot.vb.mapViewToScene(QPointF(time_s, np.interp(time_s, times_s, values)))
        return ratio * point.x(), ratio * point.y()

    return ink, place


SIZES = [(30, 1), (1500, 1), (18_000, 1), (18_000, 3), (18_000, 16)]


@pytest.mark.parametrize(("rows", "channels"), SIZES)
def test_nothing_is_drawn_across_a_gap(qtbot, rows, channels):
    times_s = np.append(np.linspace(0, 4000, rows // 2), np.linspace(12_000, 18_000, rows // 2))
    ink, place = drawn(qtbot, times_s, channels, 1, [11_999.5])
    start, left, right, end = (int(place(each)[0]) for each in (0, 4000, 12_000, 18_000))
    columns = ink.sum(axis=0)
    assert columns[left + 3 : right - 2].max() < 0.05
    assert min(*columns[start + 3 : left - 2], *columns[right + 3 : end - 2]) > 0.75


@pytest.mark.parametrize("ratio", [1, 1.75])
@pytest.mark.parametrize(("rows", "channels"), SIZES)
def test_a_curve_has_no_hole_and_lies_on_its_data(qtbot, rows, channels, ratio):
    ink, place = drawn(qtbot, np.linspace(0, 18_000, rows), channels, ratio)
    x, y = np.array([place(each) for each in np.linspace(0, 18_000, 2000)]).T
    columns = np.arange(int(x[0]) + 3, int(x[-1]) - 2)
    # The grid lies over the curves, and takes a fifth of their colour.
    assert ink[:, columns].sum(axis=0).min() > 0.75
    middles = (np.arange(len(ink)) + 0.5) @ ink[:, columns] / ink[:, columns].sum(axis=0)
    is_gentle = np.abs(columns - place(9000)[0]) > 5 * ratio
    assert np.abs(middles - np.interp(columns + 0.5, x, y))[is_gentle].max() < 1.5 * ratio
