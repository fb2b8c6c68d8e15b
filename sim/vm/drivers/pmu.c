// SPDX-License-Identifier: MIT OR GPL-2.0
/* The board's instructions and cycles, behind perf_event_open. It counts, and cannot sample. */
#include <linux/perf_event.h>
#include "hardware.h"

static u64 total(struct perf_event *event)
{
	return hardware_count(smp_processor_id(), event->attr.config == PERF_COUNT_HW_INSTRUCTIONS);
}

static int accept(struct perf_event *event)
{
	if (event->attr.type != PERF_TYPE_HARDWARE || event->attr.config > PERF_COUNT_HW_INSTRUCTIONS)
		return -ENOENT;
	return is_sampling_event(event) ? -EOPNOTSUPP : 0;
}

static void update(struct perf_event *event)
{
	u64 now = total(event);

	local64_add(now - local64_xchg(&event->hw.prev_count, now), &event->count);
}

static void start(struct perf_event *event, int flags)
{
	local64_set(&event->hw.prev_count, total(event));
}

static void stop(struct perf_event *event, int flags)
{
	update(event);
}

static int add(struct perf_event *event, int flags)
{
	start(event, flags);
	return 0;
}

static struct pmu pmu = {
	.module = THIS_MODULE,
	.task_ctx_nr = perf_hw_context,
	.event_init = accept,
	.add = add,
	.del = stop,
	.start = start,
	.stop = stop,
	.read = update,
};

int pmu_start(void)
{
	/* The kernel offers the generic hardware events to whichever PMU has this type. */
	return perf_pmu_register(&pmu, "cpu", PERF_TYPE_RAW);
}
