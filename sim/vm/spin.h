/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * Work of a fixed length. The guest's clock counts instructions, one for each nanosecond, and the
 * emulator translates a no-op to nothing, so this takes next to none of the real host's time.
 */
static inline void spin_ns(unsigned long ns)
{
	for (unsigned long turns = ns / 402; turns; turns--)
		asm volatile(".rept 400; nop; .endr");
}
