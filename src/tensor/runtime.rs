//! Which Burn device runs the tensors, and whether the fused ops are used.

use burn::tensor::Device;

use crate::Result;
use crate::kernel::InstructionSet;
use crate::observer::Watcher;

/// A Burn backend.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// Burn's CPU backend.
    #[default]
    Flex,
    /// Burn's older CPU backend.
    Ndarray,
    /// A GPU, through Vulkan, Metal or DirectX. Needs the cargo feature `wgpu`.
    Wgpu,
}

/// Where computations run. The default is the flex backend with the fused CPU ops.
///
/// ```
/// use proxfold::{Backend, Runtime};
///
/// let plain = Runtime::new(Backend::Ndarray)?.without_fusion();
/// assert!(!plain.is_fused());
/// # Ok::<(), proxfold::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Runtime {
    backend: Backend,
    device: Device,
    fused: bool,
    adapter: Option<String>,
    /// The instruction set of the fused ops, if it is not to be chosen for the processor.
    instruction_set: Option<&'static str>,
    pub(crate) watcher: Watcher,
}

impl Default for Runtime {
    fn default() -> Self {
        Self {
            backend: Backend::Flex,
            device: Device::flex(),
            fused: true,
            adapter: None,
            instruction_set: None,
            watcher: Watcher::default(),
        }
    }
}

impl Runtime {
    /// Opens the backend. Fails for wgpu without an adapter or without the cargo feature.
    pub fn new(backend: Backend) -> Result<Self> {
        let (device, adapter) = match backend {
            Backend::Flex => (Device::flex(), None),
            #[allow(deprecated)]
            Backend::Ndarray => (Device::ndarray(), None),
            Backend::Wgpu => wgpu_device().map(|(device, adapter)| (device, Some(adapter)))?,
        };
        Ok(Self { backend, device, fused: backend != Backend::Wgpu, adapter, ..Self::default() })
    }

    /// Runs every method as plain Burn tensor code, the definition that the fused ops must match.
    #[must_use]
    pub fn without_fusion(self) -> Self {
        Self { fused: false, ..self }
    }

    /// Whether methods may use the fused CPU ops.
    pub fn is_fused(&self) -> bool {
        self.fused
    }

    /// What the fused ops run on, unless they are switched off.
    pub(crate) fn instruction_set(&self) -> Result<Option<InstructionSet>> {
        let named = |name| InstructionSet::available().into_iter().find(|set| set.name() == name);
        let set = || self.instruction_set.and_then(named).map_or_else(InstructionSet::chosen, Ok);
        self.fused.then(set).transpose()
    }

    /// The Burn device.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The name of the graphics adapter, under wgpu.
    pub fn adapter(&self) -> Option<&str> {
        self.adapter.as_deref()
    }

    #[cfg(test)]
    pub(crate) fn with_instruction_set(self, name: &'static str) -> Self {
        Self { instruction_set: Some(name), ..self }
    }

    pub(crate) fn backend(&self) -> Backend {
        self.backend
    }
}

#[cfg(feature = "wgpu")]
fn wgpu_device() -> Result<(Device, String)> {
    // Burn allows one initialisation per process.
    static DEVICE: std::sync::OnceLock<Result<(Device, String)>> = std::sync::OnceLock::new();
    let open = || {
        let (device, setup) = Device::wgpu_options().init_with_setup().map_err(|cause| {
            crate::Error::input(format!(
                "wgpu found no usable adapter ({cause}); install a Vulkan, Metal or DirectX 12 \
                 driver (on Debian, `mesa-vulkan-drivers` has a software one) or use option `backend = flex`"
            ))
        })?;
        let adapter = setup.adapter.get_info();
        Ok((device, format!("{} ({:?}, {:?})", adapter.name, adapter.backend, adapter.device_type)))
    };
    DEVICE.get_or_init(open).clone()
}

#[cfg(not(feature = "wgpu"))]
fn wgpu_device() -> Result<(Device, String)> {
    Err(crate::Error::input(
        "this build has no wgpu backend; rebuild with `cargo build --release --features wgpu`, \
         or use option `backend = flex`",
    ))
}
