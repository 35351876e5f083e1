//! Naming and opening devices.

use std::{fmt, str::FromStr, sync::Arc};

#[cfg(feature = "torch")]
use crate::torch::Torch;
use crate::{Device, DeviceError, cpu, pool::Pool};

/// The device that a user asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DeviceChoice {
    /// The first GPU if this build and machine have one, and otherwise [`Self::Cpu`].
    #[default]
    Auto,
    /// The SIMD kernels, on the widest instruction set that the processor has.
    Cpu,
    /// An NVIDIA GPU, by its index, through libtorch.
    Cuda(usize),
    /// The processor, through libtorch.
    TorchCpu,
}

/// Whether someone is waiting for a device's results.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// The work is part of a reply.
    Online,
    /// The work stocks material, and yields the processor to online work in any process.
    Offline,
}

/// Opens a device. This is cheap, and any number of threads may call the device at once.
///
/// Threads inherit their priority, so do not open an online device from a thread that has called
/// [`lower_thread_priority`](crate::lower_thread_priority).
pub fn open(choice: DeviceChoice, priority: Priority) -> Result<Arc<dyn Device>, DeviceError> {
    let pool = Pool::shared(priority);
    match choice {
        DeviceChoice::Auto => {
            open(DeviceChoice::Cuda(0), priority).or_else(|_| open(DeviceChoice::Cpu, priority))
        }
        DeviceChoice::Cpu => Ok(cpu::kernel_sets(pool).swap_remove(0)),
        #[cfg(feature = "torch")]
        DeviceChoice::Cuda(index) => Ok(Arc::new(Torch::cuda(index)?)),
        #[cfg(feature = "torch")]
        DeviceChoice::TorchCpu => Ok(Arc::new(Torch::cpu(pool))),
        #[cfg(not(feature = "torch"))]
        DeviceChoice::Cuda(_) | DeviceChoice::TorchCpu => {
            let feature = if choice == DeviceChoice::TorchCpu { "torch" } else { "cuda" };
            Err(DeviceError(format!(
                "device {choice} needs libtorch, which this build lacks: \
                 build with the `{feature}` feature, or use device cpu"
            )))
        }
    }
}

/// Every kernel set and device that runs here, for tests and benchmarks.
///
/// The first is the one that [`DeviceChoice::Cpu`] opens.
pub fn available() -> Vec<Arc<dyn Device>> {
    let online = |choice| open(choice, Priority::Online).ok();
    let mut devices = cpu::kernel_sets(Pool::shared(Priority::Online));
    devices.extend(online(DeviceChoice::TorchCpu));
    devices.extend((0..).map(DeviceChoice::Cuda).map_while(online));
    devices
}

impl FromStr for DeviceChoice {
    type Err = DeviceError;

    fn from_str(text: &str) -> Result<Self, DeviceError> {
        match text {
            "auto" => Some(Self::Auto),
            "cpu" => Some(Self::Cpu),
            "cuda" => Some(Self::Cuda(0)),
            "torch-cpu" => Some(Self::TorchCpu),
            _ => text.strip_prefix("cuda:").and_then(|index| index.parse().ok()).map(Self::Cuda),
        }
        .ok_or_else(|| {
            DeviceError(format!(
                "unknown device {text:?}: use auto, cpu, cuda, cuda:N or torch-cpu"
            ))
        })
    }
}

impl fmt::Display for DeviceChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Cpu => f.write_str("cpu"),
            Self::Cuda(index) => write!(f, "cuda:{index}"),
            Self::TorchCpu => f.write_str("torch-cpu"),
        }
    }
}
