// SPDX-License-Identifier: MIT OR GPL-2.0
/* Which CPU the board claims to be, and its model-specific registers. */
#include <linux/kprobes.h>
#include "hardware.h"

static char *model = "icelake";
module_param(model, charp, 0444);
MODULE_PARM_DESC(model, "icelake, alderlake, haswell (no HWP, and a configurable TDP) or zen4");

struct cpuinfo_x86 board_cpu;
EXPORT_SYMBOL(board_cpu);

#define RATIO(mhz) ((u64)(mhz) / 100)
#define PERF(mhz) ((u64)(mhz) / MHZ_PER_PERF)
#define BIG(mhz) ((u64)DIV_ROUND_UP((mhz) * 1000, BIG_CORE_KHZ))

static struct {
	u32 msr;
	u64 initial;
	bool shared; /* by the package */
	u64 values[BOARD_CPUS];
} registers[] = {
	{ MSR_IA32_APERF },
	{ MSR_IA32_MPERF },
	{ MSR_IA32_MISC_ENABLE },
	{ MSR_IA32_PERF_CTL, RATIO(TURBO_MHZ) << 8 },
	{ MSR_PLATFORM_INFO, RATIO(LOWEST_MHZ) << 40 | RATIO(NOMINAL_MHZ) << 8 },
	{ MSR_TURBO_RATIO_LIMIT, RATIO(TURBO_MHZ) },
	{ MSR_CONFIG_TDP_CONTROL },
	{ MSR_CONFIG_TDP_NOMINAL, RATIO(CONFIGURED_TDP_MHZ) },
	{ MSR_TURBO_ACTIVATION_RATIO, RATIO(CONFIGURED_TDP_MHZ) - 1 },
	{ MSR_PM_ENABLE },
	{ MSR_HWP_CAPABILITIES, RATIO(LOWEST_MHZ) << 24 | RATIO(NOMINAL_MHZ) << 8 | RATIO(TURBO_MHZ) },
	{ MSR_HWP_REQUEST, 0x80ull << 24 | 0xff << 8 | 1 },
	{ MSR_K7_HWCR },
	{ MSR_AMD_PERF_CTL },
	{ MSR_AMD_CPPC_ENABLE },
	{ MSR_AMD_CPPC_CAP1,
	  PERF(TURBO_MHZ) << 24 | PERF(NOMINAL_MHZ) << 16 | PERF(NONLINEAR_MHZ) << 8 | PERF(LOWEST_MHZ) },
	{ MSR_AMD_CPPC_REQ },
	{ MSR_UNCORE_LIMITS, RATIO(LOWEST_MHZ) << 8 | RATIO(UNCORE_MHZ), true },
	{ MSR_UNCORE_STATUS, RATIO(UNCORE_MHZ), true },
	{ MSR_RAPL_POWER_UNIT, 10 << 16 | ENERGY_BITS << 8 | 3, true },
	{ MSR_PKG_POWER_LIMIT, 0, true },
	{ MSR_PKG_POWER_INFO, 0, true },
	{ MSR_PKG_ENERGY_STATUS, 1, true },
};

static u64 *find(unsigned int cpu, u32 msr)
{
	if (msr == MSR_AMD_RAPL_POWER_UNIT)
		msr = MSR_RAPL_POWER_UNIT;
	if (msr == MSR_AMD_PKG_ENERGY_STATUS)
		msr = MSR_PKG_ENERGY_STATUS;
	for (int i = 0; i < ARRAY_SIZE(registers); i++)
		if (registers[i].msr == msr)
			return &registers[i].values[registers[i].shared ? 0 : cpu];
	return NULL;
}

int board_read(unsigned int cpu, u32 msr, u64 *value)
{
	u64 *place = find(cpu, msr);

	*value = place ? READ_ONCE(*place) : 0;
	return place ? 0 : -EIO;
}
EXPORT_SYMBOL(board_read);

int board_write(unsigned int cpu, u32 msr, u64 value)
{
	u64 *place = find(cpu, msr);

	if (!place)
		return -EIO;
	WRITE_ONCE(*place, value);
	return 0;
}
EXPORT_SYMBOL(board_write);

bool board_has(unsigned int feature)
{
	bool amd = board_cpu.x86_vendor == X86_VENDOR_AMD;

	switch (feature) {
	case X86_FEATURE_APERFMPERF:
	case X86_FEATURE_CONSTANT_TSC:
		return true;
	case X86_FEATURE_HWP:
	case X86_FEATURE_HWP_EPP:
		return !amd && board_cpu.x86_vfm != INTEL_HASWELL_X;
	case X86_FEATURE_HYBRID_CPU:
		return board_cpu.x86_vfm == INTEL_ALDERLAKE;
	case X86_FEATURE_EST:
	case X86_FEATURE_IDA:
		return !amd;
	case X86_FEATURE_CPB:
	case X86_FEATURE_CPPC:
	case X86_FEATURE_HW_PSTATE:
		return amd;
	}
	return false;
}
EXPORT_SYMBOL(board_has);

bool board_is_big(unsigned int cpu)
{
	return board_has(X86_FEATURE_HYBRID_CPU) && cpu == WORK_CPU;
}
EXPORT_SYMBOL(board_is_big);

const struct x86_cpu_id *board_match(const struct x86_cpu_id *id)
{
	for (; id->flags & X86_CPU_ID_FLAG_ENTRY_VALID; id++)
		if ((id->vendor == X86_VENDOR_ANY || id->vendor == board_cpu.x86_vendor) &&
		    (!id->family || id->family == board_cpu.x86) && (!id->model || id->model == board_cpu.x86_model) &&
		    (!id->feature || board_has(id->feature)))
			return id;
	return NULL;
}
EXPORT_SYMBOL(board_match);

static unsigned long (*look_up)(const char *name);

void *board_symbol(const char *name)
{
	return (void *)look_up(name);
}
EXPORT_SYMBOL(board_symbol);

static int __init board_init(void)
{
	struct kprobe probe = { .symbol_name = "kallsyms_lookup_name" };
	int error = register_kprobe(&probe);

	if (error)
		return error;
	look_up = (void *)probe.addr;
	unregister_kprobe(&probe);

	if (!strcmp(model, "icelake"))
		board_cpu.x86_vfm = INTEL_ICELAKE_X;
	else if (!strcmp(model, "alderlake"))
		board_cpu.x86_vfm = INTEL_ALDERLAKE;
	else if (!strcmp(model, "haswell"))
		board_cpu.x86_vfm = INTEL_HASWELL_X;
	else if (!strcmp(model, "zen4"))
		board_cpu.x86_vfm = VFM_MAKE(X86_VENDOR_AMD, 0x19, 0x11);
	else
		return -EINVAL;

	for (int cpu = 0; cpu < BOARD_CPUS; cpu++) {
		for (int i = 0; i < ARRAY_SIZE(registers); i++)
			registers[i].values[cpu] = registers[i].initial;
		if (board_is_big(cpu))
			board_write(cpu, MSR_HWP_CAPABILITIES,
				    BIG(LOWEST_MHZ) << 24 | BIG(NOMINAL_MHZ) << 8 | BIG(TURBO_MHZ));
		/* Bits 33 and 34 count the configurable TDP levels. */
		if (board_cpu.x86_vfm == INTEL_HASWELL_X)
			*find(cpu, MSR_PLATFORM_INFO) |= BIT_ULL(33);
	}
	return hardware_start();
}
module_init(board_init);
MODULE_DESCRIPTION("Emulated registers for the kernel's cpufreq, RAPL and uncore drivers");
MODULE_LICENSE("Dual MIT/GPL");
