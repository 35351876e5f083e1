//! Naming and opening devices.

use std::{fmt, str::FromStr, sync::Arc};

use crate::{Device, DeviceError, cpu::Cpu};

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
pub fn open(choice: DeviceChoice, _priority: Priority) -> Result<Arc<dyn Device>, DeviceError> {
    match choice {
        DeviceChoice::Auto | DeviceChoice::Cpu => Ok(Arc::new(Cpu)),
        _ => Err(DeviceError(format!("device {choice} needs a build with libtorch"))),
    }
}

/// Every kernel set and device that runs here, for tests and benchmarks.
pub fn available() -> Vec<Arc<dyn Device>> {
    vec![Arc::new(Cpu)]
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
