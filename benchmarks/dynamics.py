"""The dynamics check against seeded faults and real motion, in two spacecraft's flown data.

`python benchmarks/dynamics.py [TRIALS [SEED [orbit | attitude | terra]]]`. It lists failures, and
exits 1 if there is any. Nothing is excused: the draws go well past what the check can see.
"""

from harness import heading, report  # isort: skip

import sys
from collections import Counter

import numpy as np

from dprep.filling.bound import largest_update
from dprep.flags import Flag
from dprep.settings.load import load
from tests.harness import attitude_campaign as pointing
from tests.harness import orbit_campaign, terra_navigation

SPACECRAFT = {"JPSS-1": orbit_campaign.FLIGHTS[:1], "Fermi": orbit_campaign.FLIGHTS[1:]}
LOST_WITH_A_FAULT = 10  # more good records than this are not "a few"


def tell(what, failed, count):
    kinds = ", ".join(f"{n} {kind}" for kind, n in Counter(failed).most_common())
    report(what, f"{len(failed)} of {count}" + f" ({kinds})" * bool(failed), "0", not failed)
    return len(failed)


def faults(title, trials, worst_of):
    for number, one in enumerate(trials):
        if one.wrong_and_usable or one.good_but_lost > LOST_WITH_A_FAULT:
            print(" ", number, one, file=sys.stderr)
    missed = [one for one in trials if one.wrong_and_usable]
    alone = [one for one in trials if one.beside in ("nothing", "boundary")]
    lost = [one.kind for one in trials if one.good_but_lost > LOST_WITH_A_FAULT]
    failures = tell(f"{title}: faults missed", [one.kind for one in missed], len(trials))
    tell(
        "  of those with nothing else near",
        [o.kind for o in alone if o.wrong_and_usable],
        len(alone),
    )
    report(
        "  worst usable record, with nothing near and in all",
        f"{worst_of(alone)}; {worst_of(trials)}",
    )
    return failures + tell("  faults that cost over ten good records", lost, len(trials))


def orbit(name, flights, rngs):
    def worst(trials):
        return "{:.0f} m, {:.3f} m/s".format(*np.max([one.worst for one in trials], axis=0))

    trials = [orbit_campaign.trial(rng, rng.choice(flights)) for rng in rngs(0)]
    failures, flagged = faults(f"{name}, orbit", trials, worst), []
    for number, rng in enumerate(rngs(1)):
        records, events = orbit_campaign.real_motion(
            rng, rng.choice(flights), metres=5000, speed=50
        )
        if (orbit_campaign.made(records).granule.records["flags"] & orbit_campaign.UNUSABLE).any():
            print(" ", number, events, file=sys.stderr)
            large = any(size > {"update": 95, "burn": 10}[kind] for kind, size in events)
            flagged.append("over 95 m or 10 m/s" if large else "smaller")
    return failures + tell(f"{name}, orbit: manoeuvres flagged", flagged, len(trials))


def attitude(name, flights, rngs):
    def worst(trials):
        return (
            f"{max(one.worst[0] for one in trials) * pointing.METRES_AN_ARCSEC:.0f} m on the ground"
        )

    failures = 0
    for at, path in enumerate(pointing.paths_of(flights[0])):
        trials = [pointing.trial(rng, path, rng.choice(flights)) for rng in rngs(2 + 2 * at, 4)]
        failures, flagged = failures + faults(f"{name}, {path}", trials, worst), []
        for number, rng in enumerate(rngs(3 + 2 * at, 4)):
            flight, (kind, angle) = rng.choice(flights), pointing.real_motion(rng, "Terra" in path)
            moving = pointing.moved(flight, angle, orbit_campaign.direction(rng))
            if found := pointing.made(
                path, flight, pointing.delivered(path, flight, *moving)
            ).findings:
                print(" ", number, kind, found[0], file=sys.stderr)
                flagged.append(kind)
        failures += tell("  real motions flagged", flagged, len(trials))
    return failures


def terra(count, seed):
    """Terra-like navigation with the defaults, beside the paper's test alone."""
    checks = {"ours": load(), "the paper's": load(None, ["edos.dynamics_check=false"])}
    masked, altered, asked, missed = Counter(), Counter(), Counter(), Counter()
    with_breaks = 0
    for number in range(count):
        healthy = terra_navigation.flight(1000 * seed + number)
        has_break = largest_update(healthy) > 2 * load().edos.update_tolerance_metres
        with_breaks += has_break
        rng = np.random.default_rng([seed, number])
        spoilt = healthy.copy()
        start = int(rng.integers(7500, 12000))
        wrong = slice(start, start + int(orbit_campaign.between(rng, 1, 2000)))
        spoilt["position"][wrong] += orbit_campaign.direction(rng) * orbit_campaign.between(
            rng, 200, 5000
        )
        for name, settings in checks.items():
            for step in range(0 if has_break else 3):
                product = orbit_campaign.made(healthy, settings, step)
                flags = product.granule.records["flags"]
                masked[name] += np.count_nonzero(flags & Flag.FATAL)
                altered[name] += np.count_nonzero(flags & Flag.REPAIRED)
                asked[name] += product.replace
            records = orbit_campaign.made(spoilt, settings).granule.records
            metres = orbit_campaign.errors(records[records["flags"] & Flag.FATAL == 0], healthy)[0]
            missed[name] += bool(metres.max() >= 200)
    for name in checks:
        report(
            f"Terra-like, {count} flights: {name}",
            f"{masked[name]} good records masked, {altered[name]} rewritten, "
            f"{asked[name]} requests; {missed[name]} faults of 200 m or more missed",
        )
    report("  of those, with an update that is a break by its size", f"{with_breaks}, not counted")
    return masked["ours"] + asked["ours"] + missed["ours"]


def main(trials="1000", seed="12", *only):
    heading(f"Faults and real motion, seed {seed}")

    def rngs(stream, fewer=1):
        return (np.random.default_rng([int(seed), stream, n]) for n in range(int(trials) // fewer))

    laws = [law for law in (orbit, attitude) if not only or law.__name__ in only]
    failures = sum(law(name, flights, rngs) for law in laws for name, flights in SPACECRAFT.items())
    if not only or "terra" in only:
        failures += terra(int(trials) // 3, int(seed))
    sys.exit(bool(failures))


if __name__ == "__main__":
    main(*sys.argv[1:])
