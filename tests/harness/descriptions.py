"""Descriptions of spacecraft that are not built in."""

import math

_OF_FILES_ALONE = """
name = "{name}"
toolkit_id = "MINE"
object_names = ["{name}", "{id}"]
catalogue_number = 99999
points_at_earth = true

[orbit]
launch = "2000-01-01T00:00:00Z"
orbits_a_day = {orbits_a_day}
semi_major_axis_metres = {axis}
inclination_degrees = {inclination}

[esdt]
level0 = "MYANC"
fdd_ephemeris_input = "MYEPHF"
fdd_attitude_input = "MYATTF"
ephemeris = {{ native = "MYEPHN0", hdf = "MYEPHH0" }}
edos_attitude = {{ native = "MYATTN0", hdf = "MYATTH0" }}
fdd_attitude = {{ native = "MYATTNF", hdf = "MYATTHF" }}
"""


def without_packets(folder, name, id, axis=7_078_000, inclination=98.2, more=""):
    """Returns the option that names it."""
    orbits_a_day = 86400 / (math.tau * math.sqrt(axis**3 / 3.986004418e14))
    text = _OF_FILES_ALONE.format(
        name=name, id=id, axis=axis, inclination=inclination, orbits_a_day=orbits_a_day
    )
    (folder / "mine.toml").write_text(text + more)
    return f"--spacecraft={folder / 'mine.toml'}"
