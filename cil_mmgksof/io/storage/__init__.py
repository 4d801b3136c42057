"""Results, checkpoints and stores: writing them safely, and opening them in any release."""
