// SPDX-License-Identifier: MIT OR GPL-2.0
/*
 * Hardware that obeys the request registers. A timer takes from a busy CPU the time that a slower
 * clock would have cost it, so programs really do slow down. Its watts are made up.
 *
 * In debugfs, under lab/:
 *   request        what the work CPU was last told, in MHz, and the clock that follows from it
 *   counters       each CPU's instructions and cycles, as node_exporter names them
 *   stall_percent  the share of a program's time at the top step that ignores the core clock
 *   tickless       scaling_cur_freq gets no sample, as under nohz_full
 *   firmware_khz   a cap from firmware; 0 lifts it
 */
#include <linux/debugfs.h>
#include <linux/hrtimer.h>
#include <linux/irq_work.h>
#include <linux/kprobes.h>
#include <linux/prandom.h>
#include <linux/sched.h>
#include <linux/workqueue.h>
#include "hardware.h"
#include "../spin.h"

#define PERIOD_NS 1000000
#define SAMPLE_AGE_NS (20 * NSEC_PER_MSEC)
#define WHOLE_SHARE 10000
#define TIMED_NS 600000000ull
#define IDLE_MW 4000
#define UNCORE_MW 8000
#define CORE_MW 30000

struct request {
	unsigned int floor, ceiling, desired, epp, mhz;
};

static struct core {
	struct hrtimer timer;
	struct rnd_state chance;
	struct irq_work toll;
	u64 owed, busy_at_ns, instructions, cycles;
	unsigned int mhz, share;
} cores[BOARD_CPUS];

static bool shared;
module_param(shared, bool, 0444);
MODULE_PARM_DESC(shared, "slow and meter every CPU, and offer a PMU");

static unsigned int least_share;
static atomic64_t nanojoules;
static u32 stall_percent;
static bool tickless;
unsigned int board_firmware_khz;
EXPORT_SYMBOL(board_firmware_khz);

static struct request decode(unsigned int cpu)
{
	static const unsigned int pss_mhz[] = PSS_MHZ;
	u64 hwp = board_get(cpu, MSR_HWP_REQUEST), cppc = board_get(cpu, MSR_AMD_CPPC_REQ);
	unsigned int khz = board_is_big(cpu) ? BIG_CORE_KHZ : 100000, mhz;
	struct request r;

	if (board_get(cpu, MSR_PM_ENABLE)) {
		r = (struct request){ (hwp & 0xff) * khz / 1000, (hwp >> 8 & 0xff) * khz / 1000,
				      (hwp >> 16 & 0xff) * khz / 1000, hwp >> 24 & 0xff };
	} else if (cppc) {
		r = (struct request){ (cppc >> 8 & 0xff) * MHZ_PER_PERF, (cppc & 0xff) * MHZ_PER_PERF,
				      (cppc >> 16 & 0xff) * MHZ_PER_PERF, cppc >> 24 & 0xff };
	} else {
		if (board_cpu.x86_vendor == X86_VENDOR_AMD) {
			mhz = pss_mhz[board_get(cpu, MSR_AMD_PERF_CTL) % ARRAY_SIZE(pss_mhz)];
			if (mhz == NOMINAL_MHZ && !(board_get(cpu, MSR_K7_HWCR) & MSR_K7_HWCR_CPB_DIS))
				mhz = TURBO_MHZ;
		} else {
			mhz = (board_get(cpu, MSR_IA32_PERF_CTL) >> 8 & 0xff) * 100;
		}
		r = (struct request){ mhz, mhz, mhz };
	}
	/* Left to choose, this hardware races to idle. */
	r.mhz = clamp(min(max(r.desired ?: r.ceiling, r.floor), r.ceiling), LOWEST_MHZ, TURBO_MHZ);
	return r;
}

static unsigned int uncore_mhz(void)
{
	return (board_get(0, MSR_UNCORE_LIMITS) & 0x7f) * 100;
}

static void add(unsigned int cpu, u32 msr, u64 more)
{
	board_write(cpu, msr, board_get(cpu, msr) + more);
}

static void draw(u64 milliwatts, u64 ns)
{
	atomic64_add(milliwatts * ns / 1000, &nanojoules);
}

u64 hardware_count(unsigned int cpu, bool instructions)
{
	return instructions ? cores[cpu].instructions : cores[cpu].cycles;
}

u64 hardware_nanojoules(void)
{
	return atomic64_read(&nanojoules);
}
EXPORT_SYMBOL_GPL(hardware_nanojoules);

/* Not in the timer itself, which the kernel would take to have hung, and would put off. */
static void take_toll(struct irq_work *work)
{
	struct core *core = container_of(work, struct core, toll);

	spin_ns(core->owed);
	core->owed = 0;
}

static enum hrtimer_restart tick(struct hrtimer *timer)
{
	struct core *core = container_of(timer, struct core, timer);
	unsigned int cpu = core - cores;
	u64 mhz = core->mhz = decode(cpu).mhz, uncore = uncore_mhz(), stretch, work_ns;
	/* The emulator's turns follow its timers. With regular ones, shares would jump with their phase. */
	u64 period_ns = shared ? PERIOD_NS / 2 + prandom_u32_state(&core->chance) % PERIOD_NS : PERIOD_NS;
	u64 ns = hrtimer_forward_now(timer, period_ns) * period_ns;

	this_cpu_write(arch_freq_scale, mhz * SCHED_CAPACITY_SCALE / TURBO_MHZ);
	board_write(0, MSR_UNCORE_STATUS, uncore / 100);
	if (!cpu) {
		draw(IDLE_MW + UNCORE_MW * uncore * uncore / UNCORE_MHZ / UNCORE_MHZ, ns);
		board_write(0, MSR_PKG_ENERGY_STATUS,
			    (u32)mul_u64_u32_div(atomic64_read(&nanojoules), 1 << ENERGY_BITS, NSEC_PER_SEC));
	}
	if (!is_idle_task(current)) {
		core->busy_at_ns = ktime_get_ns();
		add(cpu, MSR_IA32_MPERF, tsc_khz * ns / NSEC_PER_MSEC);
		add(cpu, MSR_IA32_APERF, tsc_khz * ns / NSEC_PER_MSEC * mhz / NOMINAL_MHZ);
		/* In ten-thousandths: computing stretches with the core's clock, and stalls with the uncore's. */
		stretch = 100 * (100 - stall_percent) * TURBO_MHZ / mhz + 100 * stall_percent * UNCORE_MHZ / uncore;
		work_ns = ns * 10000 / stretch;
		core->cycles += mhz * ns / 1000;
		core->instructions += work_ns * TURBO_MHZ / 1000;
		if (shared || cpu == WORK_CPU) {
			draw(CORE_MW * (3 * mhz * TURBO_MHZ * TURBO_MHZ + 7 * mhz * mhz * mhz) /
			     (10ull * TURBO_MHZ * TURBO_MHZ * TURBO_MHZ), ns);
			core->owed += (ns * core->share - work_ns * least_share) / WHOLE_SHARE;
			irq_work_queue(&core->toll);
		}
	}
	return HRTIMER_RESTART;
}

static int start_core(unsigned int cpu)
{
	prandom_seed_state(&cores[cpu].chance, 0x9e3779b97f4a7c15ull * (cpu + 1));
	init_irq_work(&cores[cpu].toll, take_toll);
	hrtimer_init(&cores[cpu].timer, CLOCK_MONOTONIC, HRTIMER_MODE_REL_PINNED_HARD);
	cores[cpu].timer.function = tick;
	hrtimer_start(&cores[cpu].timer, PERIOD_NS, HRTIMER_MODE_REL_PINNED_HARD);
	return 0;
}

static int stop_core(unsigned int cpu)
{
	hrtimer_cancel(&cores[cpu].timer);
	return 0;
}

/* These two stand in for the kernel's own sampling of APERF and MPERF, which scaling_cur_freq shows. */
static int note_cpu(struct kretprobe_instance *call, struct pt_regs *regs)
{
	*(unsigned int *)call->data = regs_get_kernel_argument(regs, 0);
	return 0;
}

static int give_clock(struct kretprobe_instance *call, struct pt_regs *regs)
{
	struct core *core = &cores[*(unsigned int *)call->data];

	if (!tickless && ktime_get_ns() - core->busy_at_ns < SAMPLE_AGE_NS)
		regs_set_return_value(regs, core->mhz * 1000);
	return 0;
}

static struct kretprobe clock_probe = {
	.kp.symbol_name = "arch_freq_get_on_cpu",
	.entry_handler = note_cpu,
	.handler = give_clock,
	.data_size = sizeof(unsigned int),
};

static int request_show(struct seq_file *file, void *unused)
{
	struct request r = decode(WORK_CPU);

	seq_printf(file, "floor %u\nceiling %u\ndesired %u\nepp %u\nclock %u\nuncore %u\n", r.floor, r.ceiling,
		   r.desired, r.epp, r.mhz, uncore_mhz());
	return 0;
}
DEFINE_SHOW_ATTRIBUTE(request);

static int counters_show(struct seq_file *file, void *unused)
{
	for (int cpu = 0; cpu < nr_cpu_ids; cpu++)
		seq_printf(file, "node_perf_instructions_total{cpu=\"%d\"} %llu\n", cpu, cores[cpu].instructions);
	for (int cpu = 0; cpu < nr_cpu_ids; cpu++)
		seq_printf(file, "node_perf_cpucycles_total{cpu=\"%d\"} %llu\n", cpu, cores[cpu].cycles);
	seq_printf(file, "nanojoules %llu\n", hardware_nanojoules());
	return 0;
}
DEFINE_SHOW_ATTRIBUTE(counters);

static int set_firmware_khz(void *unused, u64 khz)
{
	static struct freq_qos_request cap;
	struct cpufreq_policy *policy = cpufreq_cpu_get(WORK_CPU);

	if (!policy)
		return -ENODEV;
	board_firmware_khz = khz;
	if (freq_qos_request_active(&cap))
		freq_qos_remove_request(&cap);
	if (khz)
		freq_qos_add_request(&policy->constraints, &cap, FREQ_QOS_MAX, khz);
	cpufreq_cpu_put(policy);
	return 0;
}
DEFINE_DEBUGFS_ATTRIBUTE(firmware_fops, NULL, set_firmware_khz, "%llu\n");

static long time_a_spin(void *unused)
{
	u64 began_ns = ktime_get_ns();

	spin_ns(TIMED_NS);
	return TIMED_NS * WHOLE_SHARE / (ktime_get_ns() - began_ns);
}

/* Each vCPU runs a steady share of the instructions that make the time. All are slowed to the least of these. */
static void measure_shares(void)
{
	unsigned int shares[BOARD_CPUS], least = WHOLE_SHARE;

	for (int cpu = 0; cpu < nr_cpu_ids; cpu++) {
		shares[cpu] = shared ? work_on_cpu(cpu, time_a_spin, NULL) : WHOLE_SHARE;
		least = min(least, shares[cpu]);
	}
	for (int cpu = 0; cpu < nr_cpu_ids; cpu++)
		cores[cpu].share = shares[cpu];
	least_share = least;
}

int hardware_start(void)
{
	struct dentry *folder = debugfs_create_dir("lab", NULL);
	int error = cpuhp_setup_state(CPUHP_AP_ONLINE_DYN, "lab:online", start_core, stop_core);

	debugfs_create_file("request", 0444, folder, NULL, &request_fops);
	debugfs_create_file("counters", 0444, folder, NULL, &counters_fops);
	debugfs_create_file_unsafe("firmware_khz", 0200, folder, NULL, &firmware_fops);
	debugfs_create_u32("stall_percent", 0644, folder, &stall_percent);
	debugfs_create_bool("tickless", 0644, folder, &tickless);
	/* Without frequency invariance, schedutil does not drive HWP and CPPC as it does on real hosts. */
	static_key_enable(board_symbol("arch_scale_freq_key"));
	if (error >= 0 && shared)
		error = idle_start() ?: pmu_start();
	measure_shares();
	return error < 0 ? error : register_kretprobe(&clock_probe);
}
