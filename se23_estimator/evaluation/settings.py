"""The settings of an offline command: the filter's, and those of the cameras' front ends."""

import json
from argparse import Namespace
from typing import Any, TypeVar

from ..core.config import Config
from ..core.errors import InputError
from ..core.parameters import values_of
from ..datasets.bag_cameras import CameraChoice
from ..files.parameter_files import (
    config_from,
    listed_files,
    parse_assignment,
    read_sources,
    settings_from,
)
from ..files.tag_maps import checked_size
from ..legacy import WITH_TOPICS
from ..vision.settings import MonoSettings, StereoSettings, TagSettings
from .feeding import Topics

_Settings = TypeVar("_Settings")


def topics_of(options: Namespace) -> Topics:
    defaults = {each: getattr(options, each.name) for each in WITH_TOPICS}
    own = options.imu_topic, options.features_topic, options.truth_topic, options.accel_topic
    return Topics(*own, defaults)


def settings_of(
    options: Namespace, stereo: bool = False, tags: bool = False, mono: bool = False
) -> tuple[Config, CameraChoice | None]:
    """Return the filter's settings and the cameras', from the command line.

    A `-p` goes to each front end that has such a parameter, and otherwise to the filter.
    """
    names = {text: parse_assignment(text)[0] for text in options.assignments}
    known = values_of(MonoSettings()).keys() | values_of(StereoSettings()).keys()
    theirs = [
        text for text in options.assignments if names[text] in known - {"tag_map", "tag_size"}
    ]
    own = [text for text in options.assignments if text not in theirs]
    if options.tag_map:
        own.append(f"tag_map:={json.dumps(options.tag_map, ensure_ascii=False)}")
    if options.tag_size:
        own.append(f"tag_size:={checked_size(options.tag_size, '--tag-size')}")
    config = config_from([path for text in options.config for path in listed_files(text)], own)
    tags = tags or bool(config.tag_map)

    def front_end(defaults: _Settings, node: str) -> _Settings:
        sources: list[Any] = [options.camera_config] if options.camera_config else []
        sources += [text for text in theirs if names[text] in values_of(defaults)]
        return settings_from(defaults, read_sources(sources, node))[0]

    topics = ",".join(options.detections_topic), options.image_topic, options.info_topic
    if not (stereo or tags or mono):
        if theirs or options.camera_file or options.camera_config or any(topics):
            raise InputError(
                "the cameras' options and parameters need --tag-map or --stereo, or --mono"
            )
        return config, None
    of_tags = front_end(TagSettings(), "/se23_tags") if tags else None
    if of_tags and not config.tag_size:
        config = config.updated({"tag_size": of_tags.tag_size})
    return config, CameraChoice(
        of_tags,
        front_end(StereoSettings(), "/se23_stereo") if stereo else None,
        *topics,
        options.camera_file,
        front_end(MonoSettings(), "/se23_mono") if mono else None,
    )
