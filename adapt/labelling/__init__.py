"""Labels of target images: matching those that are given, and asking for more."""
