from itertools import combinations

import pytest

import xstpca

NAMES = ["Mill Lane", "Düren", "Quay", "Quay", "", "$x_1", "Fir Hill", "Gorse"]


@pytest.fixture(scope="module")
def model():
    air = xstpca.datasets.air_quality_network(8, 1)["pm10"][:, 100:130]
    named = air.assign_coords(station_name=("station", NAMES))
    return named.stpca.fit(method="pca", n_modes=1, local=False, mask=named.lat > 0)


@pytest.mark.parametrize("place", ["S001", "Düren", "duren"])
def test_a_profile_takes_a_code_or_a_name(model, place):
    assert model.plot.profile(place).axes[0].get_title("left").startswith("station S001 Düren")


@pytest.mark.parametrize(
    ("place", "message"),
    [("Quay", 'Give a code: "S002", "S003"'), ("Dock", "from: S000 Mill Lane")],
)
def test_a_name_that_fits_none_or_several_lists_the_choices(model, place, message):
    with pytest.raises(ValueError, match=message):
        model.plot.profile(place)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (False, []),
        (True, [*NAMES[:4], "S004", r"\$x_1", *NAMES[6:]]),
        ("station", [f"S00{k}" for k in range(8)]),
        (["Gorse", "S000"], ["Gorse", "Mill Lane"]),
    ],
)
def test_maps_label_stations_without_overlap(model, labels, expected):
    figure = model.plot.components(labels=labels)
    texts = figure.axes[0].texts
    assert [text.get_text() for text in texts] == expected
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in texts]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
