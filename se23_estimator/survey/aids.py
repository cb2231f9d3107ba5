"""What else a bag offers a survey: sources and tracks between the tags, and a place on Earth."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from .. import legacy
from ..configure.from_bag import plan_from_bag
from ..configure.plan import Plan
from ..core.channels.driver import Driver
from ..core.config import Config
from ..core.errors import InputError
from ..core.health import Health
from ..core.types import FeatureFrame
from ..datasets.bag_reader import CLOUD, IMU, Bag
from ..datasets.bag_rig import BagTransforms
from ..estimator import Estimator
from ..evaluation.feeding import Topics
from ..evaluation.proposals import drivers_for
from ..evaluation.source_topics import topic_for
from ..messages import cdr
from ..messages.cloud import frame_from, has_landmarks
from ..messages.frames import Frames

MAX_MESSAGES = 2_000_000
_OF_MOTION = frozenset(("velocity", "motion"))


class Message(NamedTuple):
    """A source's, as the bag holds it. `after_ns` is the stamp of the IMU's sample before it."""

    after_ns: int
    source: str
    topic: str
    data: bytes
    decode: Callable[[bytes], Any]


@dataclass(frozen=True, eq=False)
class Aids:
    """`config` names the sources. The stamps of `tracks` hold the declared time offsets."""

    config: Config
    frames: Frames | None = None
    messages: Sequence[Message] = ()
    tracks: Sequence[FeatureFrame] = ()
    of_motion: frozenset[str] = frozenset()
    """The sources that measure how the vehicle moves, and not where it is."""
    geodetic: frozenset[str] = frozenset()
    topics: dict[str, str] = field(default_factory=dict)
    is_on_floor: bool = False
    """Whether some source moves along a floor."""

    def only(self, sources: Collection[str], has_tracks: bool) -> "Aids":
        kept = {name: each for name, each in self.config.sources.items() if name in sources}
        return replace(
            self,
            config=replace(self.config, sources=kept),
            messages=[each for each in self.messages if each.source in kept],
            tracks=self.tracks if has_tracks else (),
        )


def read_aids(
    bag: Bag, transforms: BagTransforms, config: Config, topics: Topics, has_gaps: bool
) -> Aids:
    """Take the sources that are named, or else those that `se23 configure` would."""
    others = (each for each in bag.channels if each.topic not in (topics.imu, topics.truth))
    may_roll = any(kind.rolls for each in others for _, kind in drivers_for(each.msgtype))
    kinds = (kind for each in bag.channels for _, kind in drivers_for(each.msgtype))
    is_needed = has_gaps or any(map(_gives_fixes, kinds))
    if not (is_needed or may_roll):
        return Aids(replace(config, sources={}))
    config = _with_sources(bag, config, topics)
    channels = Estimator(replace(config, map_file="")).channels
    drivers = {name: channels[name].driver for name, e in config.sources.items() if e.enabled}
    is_on_floor = any(each.rolls for each in drivers.values())
    if not is_needed:
        return Aids(replace(config, sources={}), is_on_floor=is_on_floor)
    of_motion = {n for n, e in drivers.items() if e.provides and set(e.provides) <= _OF_MOTION}
    geodetic = {name for name, each in drivers.items() if each.is_geodetic}
    if not any(_gives_fixes(drivers[name]) for name in geodetic):
        geodetic = set()
    spelt = {n: topic_for(channels[n], config.sources[n].topic, bag) for n in of_motion | geodetic}
    readers = {
        each: [
            name
            for name in sorted(spelt)
            if channels[name].reads(each.topic) and each.msgtype in channels[name].message_types
        ]
        for each in bag.channels
    }
    decoders = {each: bag.decoder(each.msgtype) for each, names in readers.items() if names}
    messages, last_sample = [], None
    for channel, _, data in bag.read([topics.imu, *(each.topic for each in decoders)]):
        last_sample = data if channel == (topics.imu, IMU) else last_sample
        if last_sample is not None and readers[channel]:
            after_ns = bag.parse(cdr.read_imu, bag.as_cdr(last_sample, IMU))[0].stamp_ns
            own = channel.topic, data, decoders[channel]
            messages += [Message(after_ns, name, *own) for name in readers[channel]]
        if len(messages) > MAX_MESSAGES:
            raise _too_large(bag.path)
    names = frozenset(of_motion), frozenset(geodetic)
    named = {f"source {name}": topic for name, topic in sorted(spelt.items())}
    return Aids(config, transforms.frames, messages, (), *names, named, is_on_floor)


def clouds_of(bag: Bag, asked: str | None, health: Health) -> tuple[str | None, list[FeatureFrame]]:
    """Return the topic of a tracker's feature clouds, and their frames, with no map."""
    found = [each for each in bag.topics(CLOUD) if has_landmarks(bag.first(each))]
    topic = bag.pick(CLOUD, "/features", asked, "--features-topic") if asked or found else None
    if topic is None or not (asked or topic in found):
        return None, []
    if bag.count([topic]) > MAX_MESSAGES:
        raise _too_large(bag.path)
    return topic, list(_tracks_in(bag, topic, health))


def _tracks_in(bag: Bag, topic: str, health: Health) -> Iterator[FeatureFrame]:
    for *_, data in bag.read([topic]):
        try:
            frame = frame_from(bag.decode(data, CLOUD))
        except InputError as error:
            health.drop("bad_cloud", f"{error}; fix what publishes the features")
            continue
        if frame.ids is not None and frame.tag_rotation_stddevs is None:
            yield replace(frame, map_points=None, map_stddevs=None)


def _gives_fixes(driver: Driver | type[Driver]) -> bool:
    return driver.is_geodetic and "position" in (driver.provides or ())


def _with_sources(bag: Bag, config: Config, topics: Topics) -> Config:
    """Return the settings with every source as a named one."""
    plan, usual = Plan(), legacy.default_sources(config)
    first = {default: each[0] for default, each in topics.defaults.items() if each}
    for default, found in legacy.topics_in(bag, first, [topics.truth], False, config).items():
        if (like := usual.get(legacy.name_of(default, config))) is not None:
            own = {key: getattr(like.source, key) for key in ("type", "frame", "time_offset")}
            for topic in topics.defaults.get(default) or filter(None, [found]):
                plan.add("", topic=topic, **own)
    if config.default_sources and not (config.sources or first):
        plan_from_bag(bag.path, plan, topics.imu, {"base_frame": config.base_frame})
    taken = {each.topic.strip("/") for each in config.sources.values()}
    taken.add((topics.truth or "").strip("/"))
    plan.sources = {n: e for n, e in plan.sources.items() if e["topic"].strip("/") not in taken}
    plan.parameters = {"map_frame": plan.parameters.get("map_frame", config.map_frame)}
    return config.updated(plan.values())


def _too_large(path: Path) -> InputError:
    limit = f"{MAX_MESSAGES:,} messages of its other sources"
    return InputError(f"{path} is too large for one survey; the limit is {limit}")
