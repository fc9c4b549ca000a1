"""Training, cross-validation and fine-tuning."""
