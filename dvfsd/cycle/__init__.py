"""The stages of one step, in order: declare, observe, believe and plan, place, cap, apply."""
