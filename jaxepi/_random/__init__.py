"""Random streams and samplers for lanes. Nothing here knows any epidemiology."""
