"""The hospital as the user describes it, and its checked form in numbers."""
