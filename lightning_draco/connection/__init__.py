"""A process's links and process groups. They outlive a run, so that later runs and calls after ``fit`` share them."""
