"""Models that were trained elsewhere: whether they import exactly, and what retargeting them gains."""
