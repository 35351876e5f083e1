use std::sync::mpsc;

use super::*;

fn on_worker() -> bool {
    thread::current().name().is_some_and(|name| name.starts_with("kernel-"))
}

#[test]
fn every_row_is_claimed_once() {
    for (priority, threads) in
        [(Priority::Online, 1), (Priority::Online, 5), (Priority::Offline, 3)]
    {
        let pool = Pool::start(priority, threads);
        for rows in [0, 1, 7, 1000, 4099] {
            let claimed = Mutex::new(Vec::new());
            pool.share(rows, 4..=64, |claims| {
                for claim in claims {
                    assert!(claim.len() <= 64 && claim.start % 4 == 0);
                    lock(&claimed).extend(claim);
                }
            });
            let mut claimed = claimed.into_inner().unwrap();
            claimed.sort_unstable();
            assert_eq!(claimed, Vec::from_iter(0..rows));
        }
    }
}

#[test]
fn a_panic_on_a_worker_reaches_the_caller_and_spares_the_pool() {
    let pool = Pool::start(Priority::Online, 2);
    for _ in 0..2 {
        let joined = AtomicBool::new(false);
        let work = || {
            if on_worker() {
                joined.store(true, Relaxed);
                panic!("in a worker");
            }
            while !joined.load(Relaxed) {
                thread::yield_now();
            }
        };
        assert!(panic::catch_unwind(AssertUnwindSafe(|| pool.run(&work))).is_err());
    }
}

#[test]
fn a_caller_finishes_its_job_when_the_workers_are_stuck() {
    for (priority, threads) in [(Priority::Online, 2), (Priority::Offline, 1)] {
        let pool = Pool::start(priority, threads);
        let (release, released) = mpsc::channel::<()>();
        let released = Mutex::new(released);
        let stuck = AtomicBool::new(false);
        let block = || {
            stuck.fetch_or(on_worker(), Relaxed);
            while !stuck.load(Relaxed) {
                thread::yield_now();
            }
            let _ = lock(&released).recv();
        };
        thread::scope(|scope| {
            scope.spawn(|| pool.run(&block));
            while !stuck.load(Relaxed) {
                thread::sleep(Duration::from_millis(1));
            }
            let done = AtomicUsize::new(0);
            pool.share(100, 1..=8, |claims| {
                done.fetch_add(claims.flatten().count(), Relaxed);
            });
            drop(release);
            assert_eq!(done.into_inner(), 100);
        });
    }
}

#[test]
#[cfg(target_os = "linux")]
fn only_offline_workers_are_in_the_idle_class() {
    // SAFETY: the call takes no pointers.
    let policy = || unsafe { libc::sched_getscheduler(0) };
    for (priority, expected) in
        [(Priority::Online, policy()), (Priority::Offline, libc::SCHED_IDLE)]
    {
        let found = OnceLock::new();
        Pool::start(priority, 2).run(&|| {
            if on_worker() {
                found.get_or_init(policy);
            }
            found.wait();
        });
        assert_eq!(found.get(), Some(&expected));
    }
}
