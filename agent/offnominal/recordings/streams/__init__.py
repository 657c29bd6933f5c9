"""From parsed rows to what each scan would have polled."""
