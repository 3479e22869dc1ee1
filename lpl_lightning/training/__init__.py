"""What shapes the training of a network: mixing, schedules, optimisers, averaging and a second stage."""
