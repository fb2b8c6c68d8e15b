/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* The emulated board, as the wrapped drivers see it. */
#ifndef LAB_BOARD_H
#define LAB_BOARD_H

#include <linux/cpufreq.h>
#include <linux/module.h>
#include <asm/cpu_device_id.h>
#include <asm/msr.h>

#define LOWEST_MHZ 800
#define NONLINEAR_MHZ 1400
#define NOMINAL_MHZ 2400
#define TURBO_MHZ 3200
/* CPPC's unit is abstract. This board's is 20 MHz. */
#define MHZ_PER_PERF 20
/* The _PSS table. With boost on, its first entry runs at TURBO_MHZ. */
#define PSS_MHZ { NOMINAL_MHZ, 2000, 1600, 1200, LOWEST_MHZ }
#define MSR_UNCORE_LIMITS 0x620
#define MSR_UNCORE_STATUS 0x621

extern struct cpuinfo_x86 board_cpu;
extern unsigned int board_firmware_khz;

/* Both return -EIO for a register that the board lacks. */
int board_read(unsigned int cpu, u32 msr, u64 *value);
int board_write(unsigned int cpu, u32 msr, u64 value);
bool board_has(unsigned int feature);
bool board_is_big(unsigned int cpu);
const struct x86_cpu_id *board_match(const struct x86_cpu_id *ids);
/* The address of something that the kernel does not export. */
void *board_symbol(const char *name);

static inline u64 board_get(unsigned int cpu, u32 msr)
{
	u64 value = 0;

	board_read(cpu, msr, &value);
	return value;
}

#endif
