"""From raw cubes to results: `planning`, then `channels`, then each `shard`, then `gathering`."""
