"""Event files, as TensorBoard's own reader sees them."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def read_events(folder):
    """Scalars as `{tag: {step: value}}`, and each image tag's steps."""
    events = EventAccumulator(str(folder), {"scalars": 0, "images": 0}, purge_orphaned_data=False).Reload()
    scalars = {}
    for tag in events.Tags()["scalars"]:
        scalars[tag] = {point.step: point.value for point in events.Scalars(tag)}
        assert len(scalars[tag]) == len(events.Scalars(tag)), f"{tag} has two points at one step"
    return scalars, {tag: [image.step for image in events.Images(tag)] for tag in events.Tags()["images"]}
