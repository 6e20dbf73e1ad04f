"""Ways to evaluate a loss tail: one file each, all behind `protocol.Evaluator`."""
