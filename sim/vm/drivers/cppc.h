/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* ACPI's _CPC object, which QEMU's firmware lacks. Requests go to the board's CPPC register. */

static inline int board_perf_caps(int cpu, struct cppc_perf_caps *caps)
{
	*caps = (struct cppc_perf_caps){
		.highest_perf = TURBO_MHZ / MHZ_PER_PERF,
		.nominal_perf = NOMINAL_MHZ / MHZ_PER_PERF,
		.lowest_nonlinear_perf = NONLINEAR_MHZ / MHZ_PER_PERF,
		.lowest_perf = LOWEST_MHZ / MHZ_PER_PERF,
		.nominal_freq = NOMINAL_MHZ,
		.lowest_freq = LOWEST_MHZ,
	};
	return 0;
}

static inline int board_set_perf(int cpu, struct cppc_perf_ctrls *request)
{
	return board_write(cpu, MSR_AMD_CPPC_REQ,
			   AMD_CPPC_DES_PERF(request->desired_perf) | AMD_CPPC_MIN_PERF(request->min_perf) |
				   AMD_CPPC_MAX_PERF(request->max_perf ?: TURBO_MHZ / MHZ_PER_PERF));
}

static inline int board_perf_counters(int cpu, struct cppc_perf_fb_ctrs *counters)
{
	counters->reference = board_get(cpu, MSR_IA32_MPERF);
	counters->delivered = board_get(cpu, MSR_IA32_APERF);
	counters->reference_perf = NOMINAL_MHZ / MHZ_PER_PERF;
	return 0;
}

#define acpi_cpc_valid() true
#define acpi_get_psd_map(cpu, data) ((data)->shared_type = CPUFREQ_SHARED_TYPE_NONE, 0)
#define amd_detect_prefcore(detected) (*(detected) = false, 0)
#define amd_get_boost_ratio_numerator(cpu, perf) (*(perf) = TURBO_MHZ / MHZ_PER_PERF, 0)
#define cppc_allow_fast_switch() true
#define cppc_get_desired_perf(cpu, perf) (*(perf) = board_get(cpu, MSR_AMD_CPPC_REQ) >> 16 & 0xff, 0)
#define cppc_get_perf_caps board_perf_caps
#define cppc_get_perf_ctrs board_perf_counters
#define cppc_get_transition_latency(cpu) 20000
#define cppc_set_enable(cpu, on) ({ 0; })
#define cppc_set_perf board_set_perf
