import re

from scripts.rig import bottomk


def test_the_demo_ends_with_estimates_near_the_truth():
    done = bottomk("demo")
    assert done.returncode == 0, done.stderr
    errors = [abs(float(error)) for error in re.findall(r"([+-][\d.]+)%", done.stdout)]
    assert len(errors) == 8
    # The demo stops by the clock, so any round may be its last. Five standard errors:
    assert max(errors[:7]) < 5 * 100 / 66_357**0.5
    assert errors[7] < 5 * 100 / 1000**0.5
