// SPDX-License-Identifier: MIT OR GPL-2.0
#include "wrap.h"
#include "cppc.h"

static int board_pss(struct acpi_processor_performance *performance, unsigned int cpu)
{
	static const unsigned int mhz[] = PSS_MHZ;
	static struct acpi_processor_px states[ARRAY_SIZE(mhz)];

	for (int i = 0; i < ARRAY_SIZE(mhz); i++)
		states[i] = (struct acpi_processor_px){
			.core_frequency = mhz[i], .transition_latency = 10, .control = i, .status = i
		};
	performance->control_register.space_id = ACPI_ADR_SPACE_FIXED_HARDWARE;
	performance->status_register.space_id = ACPI_ADR_SPACE_FIXED_HARDWARE;
	performance->states = states;
	performance->state_count = ARRAY_SIZE(states);
	performance->shared_type = CPUFREQ_SHARED_TYPE_HW;
	cpumask_set_cpu(cpu, performance->shared_cpu_map);
	return 0;
}

static int board_bios_limit(int cpu, unsigned int *khz)
{
	*khz = board_firmware_khz ?: NOMINAL_MHZ * 1000;
	return 0;
}

#define acpi_processor_get_bios_limit board_bios_limit
#define acpi_processor_notify_smm(module) ((void)0)
#define acpi_processor_preregister_performance(data) ((void)0)
#define acpi_processor_register_performance board_pss
#define acpi_processor_unregister_performance(cpu) ((void)0)
/* The kernel adds the device that this driver binds to only if firmware has a _PCT object. */
#undef platform_driver_probe
#define platform_driver_probe(driver, probe) probe(NULL)

#include "linux/drivers/cpufreq/acpi-cpufreq.c"
